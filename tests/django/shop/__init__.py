"""A small shop on top of what `django-admin startproject` makes."""
