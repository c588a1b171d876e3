//! Which entries share a shard.
//!
//! An entry's name hashes to one of a fixed number of cells. The range of cells is halved until
//! each piece, called a run, fits in a shard. So the layout depends on the content alone, and a
//! change touches one run.

use std::ops::Range;

use sha2::{Digest, Sha256};

use crate::entry::EntryId;

pub(crate) const CELLS: usize = 4096;
pub(crate) const SHARD_BYTES: usize = 64 * 1024;

/// Neighbouring cells that are stored together.
pub(crate) type Run = Range<usize>;

pub(crate) fn cell_of(id: &EntryId) -> usize {
    let name = match id {
        EntryId::GlobalPolicies => "",
        EntryId::Api(name) | EntryId::Product(name) | EntryId::Subscription(name) => name.as_str(),
    };
    let digest = Sha256::digest(name);
    usize::from(u16::from_be_bytes([digest[0], digest[1]])) % CELLS
}

/// The runs, in order, for cells of these sizes.
pub(crate) fn runs(sizes: &[usize]) -> Vec<Run> {
    let mut runs = Vec::new();
    let mut open = Vec::from_iter(std::iter::once(0..sizes.len()));
    while let Some(run) = open.pop() {
        if run.len() == 1 || sizes[run.clone()].iter().sum::<usize>() <= SHARD_BYTES {
            runs.push(run);
        } else {
            let middle = run.start + run.len() / 2;
            open.extend([middle..run.end, run.start..middle]);
        }
    }
    runs
}

/// A run's lines, as shards. Only a single overfull cell needs more than one.
pub(crate) fn shards(lines: &[String]) -> impl Iterator<Item = &[String]> {
    let mut rest = lines;
    std::iter::from_fn(move || {
        let mut bytes = 0;
        let fitting = rest.iter().take_while(|line| {
            bytes += line.len();
            bytes <= SHARD_BYTES
        });
        let shard;
        (shard, rest) = rest.split_at_checked(fitting.count().max(1))?;
        Some(shard)
    })
}
