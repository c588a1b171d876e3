mod apart;

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};

use keygate_core::State;

use crate::document::{Root, ShardId};
use crate::entry::{Entry, EntryId};
use crate::layout::{self, CELLS, Run, cell_of};
use crate::part::Part;

/// The operator's copy of the snapshot: the entries in the latest draft revision, and the changes
/// that are waiting.
///
/// A change that can take access away is urgent, and a draft includes all urgent changes. Any other
/// change is a grant, and waits until the publishing budget allows it.
///
/// `E` is the type in which the ledger takes and returns entries.
pub struct Ledger<E = Entry> {
    revision: u64,
    cells: Vec<Cell<E>>,
    urgent: HashSet<EntryId>,
    /// The revocations that are in line to go ahead, oldest first.
    latest: VecDeque<EntryId>,
    /// The cell where the next slice of a large change starts.
    next_slice: usize,
    waiting: usize,
    /// The cell where the next batch of grants starts, so that every cell gets its turn.
    cursor: usize,
    last_removal: u64,
    runs: Vec<(Run, Vec<ShardId>)>,
}

struct Cell<E> {
    drafted: BTreeMap<EntryId, Line<E>>,
    waiting: BTreeMap<EntryId, Option<E>>,
    bytes: usize,
    changed: bool,
}

struct Line<E> {
    entry: E,
    revision: u64,
    bytes: usize,
}

/// How far an entry's latest change has come.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Progress {
    Waiting,
    /// The change is in this revision and all later ones.
    Drafted(u64),
}

/// One revision, ready to store. [`Ledger::shard`] gives each shard's text.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Publication {
    pub revision: u64,
    pub root: String,
    pub shards: Vec<ShardId>,
}

impl<E: Clone + PartialEq + Into<Entry>> Ledger<E> {
    /// Starts from the entries that were last published.
    pub fn resume(revision: u64, entries: impl IntoIterator<Item = E>) -> Self {
        let mut ledger = Self {
            revision,
            cells: std::iter::repeat_with(Cell::new).take(CELLS).collect(),
            urgent: HashSet::new(),
            latest: VecDeque::new(),
            next_slice: 0,
            waiting: 0,
            cursor: 0,
            last_removal: revision,
            runs: Vec::new(),
        };
        for entry in entries {
            let id = stored(&entry).id();
            ledger.cells[cell_of(&id)].replace(id, Some(entry), revision);
        }
        ledger.lay_out();
        ledger
    }

    pub fn revision(&self) -> u64 {
        self.revision
    }

    /// The entry as it will be once all changes are drafted.
    pub fn get(&self, id: &EntryId) -> Option<&E> {
        let cell = &self.cells[cell_of(id)];
        cell.waiting.get(id).map_or_else(|| cell.entry(id), Option::as_ref)
    }

    /// Queues a change: the new entry, or `None` to remove it.
    pub fn set(&mut self, id: &EntryId, entry: Option<E>) {
        let cell = &mut self.cells[cell_of(id)];
        if self.urgent.is_empty() {
            self.next_slice = 0;
        }
        self.waiting -= usize::from(cell.waiting.remove(id).is_some());
        let was_urgent = self.urgent.remove(id);
        if cell.entry(id) != entry.as_ref() {
            if !is_grant(cell.entry(id).map(stored), entry.as_ref().map(stored)) {
                self.urgent.insert(id.clone());
            }
            cell.waiting.insert(id.clone(), entry);
            self.waiting += 1;
        }
        if was_urgent && !self.urgent.contains(id) {
            self.latest.retain(|own| own != id);
        }
    }

    pub fn progress(&self, id: &EntryId) -> Progress {
        let cell = &self.cells[cell_of(id)];
        if cell.waiting.contains_key(id) {
            return Progress::Waiting;
        }
        Progress::Drafted(cell.drafted.get(id).map_or(self.last_removal, |line| line.revision))
    }

    pub fn has_urgent_changes(&self) -> bool {
        !self.urgent.is_empty()
    }

    pub fn waiting_changes(&self) -> usize {
        self.waiting
    }

    /// Makes `revision` from every urgent change, and from as many grants as cost about
    /// `allowance` bytes to store. Returns the entries that changed.
    pub fn draft(&mut self, revision: u64, allowance: usize) -> Vec<EntryId> {
        (self.revision, self.next_slice) = (revision, 0);
        self.latest.clear();
        let mut drafted = Vec::new();
        for id in std::mem::take(&mut self.urgent) {
            // Grants in the same cell are drafted too, since their shard is written anyway.
            self.draft_cell(cell_of(&id), &mut drafted);
        }
        let (mut cost, mut paid) = (0, 0..0);
        for index in (self.cursor..CELLS).chain(0..self.cursor) {
            if self.cells[index].waiting.is_empty() {
                continue;
            }
            self.cursor = index;
            if !paid.contains(&index) {
                if cost >= allowance {
                    break;
                }
                paid = self.run_of(index);
                cost += self.bytes_in(paid.clone());
            } else if cost >= allowance.saturating_add(layout::SHARD_BYTES) {
                break;
            }
            let before = self.cells[index].bytes;
            self.draft_cell(index, &mut drafted);
            cost += self.cells[index].bytes.saturating_sub(before);
        }
        self.lay_out();
        drafted
    }

    /// The latest draft.
    pub fn publication(&self) -> Publication {
        let (shards, inline) = match &self.runs[..] {
            [(whole, _)] => (Vec::new(), self.lines(whole)),
            runs => (runs.iter().flat_map(|(_, ids)| ids).copied().collect(), Vec::new()),
        };
        let root = Root::render(self.revision, &shards, &inline);
        Publication { revision: self.revision, root, shards }
    }

    /// The text of one of the latest draft's shards.
    pub fn shard(&self, id: ShardId) -> Option<String> {
        self.runs.iter().find_map(|(run, ids)| {
            let position = ids.iter().position(|found| *found == id)?;
            layout::shards(&self.lines(run)).nth(position).map(Part::render_shard)
        })
    }

    /// The latest draft's entries.
    pub fn entries(&self) -> impl Iterator<Item = &E> {
        self.cells.iter().flat_map(|cell| cell.drafted.values()).map(|line| &line.entry)
    }

    fn drafted(&self, id: &EntryId) -> Option<&E> {
        self.cells[cell_of(id)].entry(id)
    }

    fn run_of(&self, index: usize) -> Run {
        self.runs[self.runs.partition_point(|(run, _)| run.end <= index)].0.clone()
    }

    fn bytes_in(&self, run: Run) -> usize {
        self.cells[run].iter().map(|cell| cell.bytes).sum()
    }

    fn draft_cell(&mut self, index: usize, drafted: &mut Vec<EntryId>) {
        for (id, entry) in std::mem::take(&mut self.cells[index].waiting) {
            drafted.push(id.clone());
            self.draft_entry(index, id, entry);
        }
    }

    fn draft_entry(&mut self, index: usize, id: EntryId, entry: Option<E>) {
        if entry.is_none() {
            self.last_removal = self.revision;
        }
        self.waiting -= 1;
        self.cells[index].replace(id, entry, self.revision);
    }

    /// Renders only the runs that are new or have changed.
    fn lay_out(&mut self) {
        let sizes: Vec<_> = self.cells.iter().map(|cell| cell.bytes).collect();
        let mut known: HashMap<_, _> = std::mem::take(&mut self.runs).into_iter().collect();
        for run in layout::runs(&sizes) {
            let unchanged = self.cells[run.clone()].iter().all(|cell| !cell.changed);
            let ids = known.remove(&run).filter(|_| unchanged).unwrap_or_else(|| {
                let lines = self.lines(&run);
                layout::shards(&lines).map(|s| ShardId::of(&Part::render_shard(s))).collect()
            });
            self.runs.push((run, ids));
        }
        self.cells.iter_mut().for_each(|cell| cell.changed = false);
    }

    fn lines(&self, run: &Run) -> Vec<String> {
        let mut lines: Vec<_> = self.cells[run.clone()].iter().flat_map(|c| &c.drafted).collect();
        lines.sort_unstable_by_key(|(id, _)| *id);
        lines.into_iter().map(|(_, line)| stored(&line.entry).line()).collect()
    }
}

impl<E: Clone + Into<Entry>> Cell<E> {
    fn new() -> Self {
        Self { drafted: BTreeMap::new(), waiting: BTreeMap::new(), bytes: 0, changed: false }
    }

    fn entry(&self, id: &EntryId) -> Option<&E> {
        self.drafted.get(id).map(|line| &line.entry)
    }

    fn replace(&mut self, id: EntryId, entry: Option<E>, revision: u64) {
        self.changed = true;
        self.bytes -= self.drafted.remove(&id).map_or(0, |line| line.bytes);
        if let Some(entry) = entry {
            let bytes = stored(&entry).line().len();
            self.bytes += bytes;
            self.drafted.insert(id, Line { entry, revision, bytes });
        }
    }
}

fn stored(entry: &(impl Clone + Into<Entry>)) -> Entry {
    entry.clone().into()
}

/// Whether delaying this change can only refuse calls, never admit one.
fn is_grant(old: Option<Entry>, new: Option<Entry>) -> bool {
    match (old, new) {
        (None, Some(Entry::Subscription(_))) => true,
        (Some(Entry::Subscription(old)), Some(Entry::Subscription(new))) => {
            // A key that is given up may pass to another subscription, so its removal must be
            // published first.
            old.state != State::Active && old.keys == new.keys
        }
        _ => false,
    }
}
