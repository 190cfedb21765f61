"""HL7 version 2 over MLLP: orders and reports."""
