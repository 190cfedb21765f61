"""Films: laying images out, previews, and the Print Management SCU. Private."""
