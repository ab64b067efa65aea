"""The field's short methods. They need no fit, and every quoted number is checked against one."""
