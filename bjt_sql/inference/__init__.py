"""Running a schedule in the database, with a folder for each way of holding a message."""
