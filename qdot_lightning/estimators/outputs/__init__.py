"""These modules write the files that an estimate can leave, such as the decoded levels and dwells."""
