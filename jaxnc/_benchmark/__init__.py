"""What `python -m jaxnc` runs. The command line is public; these modules are not."""
