"""`make fuzz`: our parsers under atheris with ASan and UBSan, and the API under schemathesis."""
