//! Logs as queues.
