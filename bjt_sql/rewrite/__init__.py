"""`query`: an ordinary SELECT, run as steps of the planner."""
