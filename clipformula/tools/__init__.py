"""Small tools that every room shares. They know no statistics."""
