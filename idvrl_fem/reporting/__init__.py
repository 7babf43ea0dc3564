"""What people read: pictures, tables, the report and the terminal's messages."""
