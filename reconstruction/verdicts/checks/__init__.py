"""The verdict's assumptions, tested on the data. `weighing` has the rule that all checks share."""
