"""The general ADMM step, on which the Lasso and ADMM-MCP both build."""
