"""Any storage that rclone reaches, through an rclone process of our own."""
