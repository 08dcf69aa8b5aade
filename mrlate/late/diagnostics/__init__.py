"""The checks of MR-LATE's assumptions, and the tests behind them."""
