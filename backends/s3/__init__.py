"""Buckets as backends: botocore finds credentials and signs, and urllib3 carries the requests."""
