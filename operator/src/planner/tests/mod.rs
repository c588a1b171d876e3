//! Tests of the planner, step by step: which reads, writes and revisions each change causes, and
//! when.

mod catalog;
mod copies;
mod delivery;
mod harness;
mod keys;
mod places;
mod queue;
mod sources;
mod takeover;
mod unreadable;
