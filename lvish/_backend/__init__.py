"""All that leans on the insides of asyncio, anyio or trio.

Each module says why no public API will do, and tests/backend fails if what it leans on changes.
"""
