"""A user's functions as the library runs them: checked on one path, measured, batched and watched for faults."""
