"""Files for the finished points of a `sweep`, and work that is shared among processes.

| Module | Job |
|---|---|
| `points` | names, writes and reads the files of a sweep |
| `parallel` | spreads a sweep over processes and devices, and lets processes share one `Call` |
| `board` | keeps the messages of one call in the coordinator's store, and deletes them again |
| `messages` | turns results into JSON and plain arrays, and back |
"""
