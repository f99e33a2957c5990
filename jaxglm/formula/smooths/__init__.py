"""`s`, `te` and `ti`: bases with a penalty on their wiggliness."""
