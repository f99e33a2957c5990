"""Tables, wherever they come from, as blocks of rows; file readers; sample data."""
