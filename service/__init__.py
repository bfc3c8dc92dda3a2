"""The HTTP API, the web page and the command line. Only `service.client`, the first name of `cmo_client`, is public."""
