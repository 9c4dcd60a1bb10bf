"""A directory on a server, reached over SFTP through the system's `ssh`."""
