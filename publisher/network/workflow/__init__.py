"""The department workflow: procedure steps, orders, worklist and reports. Private."""
