"""Messages to people, by email, chat and the like. See docs/notifications.md."""
