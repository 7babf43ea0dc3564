"""The jobs that users ask for, put together from the packages above."""
