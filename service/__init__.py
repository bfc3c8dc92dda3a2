"""The HTTP API, the web page and the command line. Only `service.client` is a public interface."""
