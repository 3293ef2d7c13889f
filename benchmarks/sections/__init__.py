"""The sections. Each lists its `trials(quick)`, and its `report(stores, figures)` yields text."""
