"""A backend for Django's tasks framework. Add `pgscheduler.django` to `INSTALLED_APPS` for its worker."""
