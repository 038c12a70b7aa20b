"""SOAP, a pure step, the chunked loop and progress. It knows nothing of tasks."""
