"""What `jaxpanel.core` exports: the four steps, on a user's own pytrees."""
