"""PME on a table: the runs follow the orders that PME gives most weight."""
