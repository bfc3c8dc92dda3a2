"""The request and result models: one definition for the library, the API and the OpenAPI file."""
