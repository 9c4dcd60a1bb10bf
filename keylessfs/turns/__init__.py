"""A volume that is read at any time, and changed in turns with other machines."""
