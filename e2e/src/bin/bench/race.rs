//! Setting contestants against each other. Each has the first core; the load and the backend share
//! the second.

use std::thread::sleep;
use std::time::Duration;

use crate::contestants::{Arena, Contestant};
use crate::load::{Job, Load, Work};
use crate::{paced, quantile};

const ALONE: Duration = Duration::from_millis(700);
const TURN: Duration = Duration::from_millis(40);
/// Time enough to start one load.
const START: Duration = Duration::from_millis(300);

/// Contestants that do the same work. The others are set against the first.
pub(crate) struct Group<'a> {
    pub title: &'static str,
    pub work: Work,
    pub contestants: Vec<(&'static str, &'a Contestant)>,
}

/// Each list has a figure for each round.
struct Row<'a> {
    name: &'static str,
    job: Job<'a>,
    cpu_microseconds: Vec<f64>,
    per_second: Vec<f64>,
    p99_milliseconds: Vec<f64>,
}

/// A group's title, and each contestant's CPU time as a multiple of the relay's.
pub(crate) type Standing = (&'static str, Vec<(&'static str, f64)>);

/// Prints a table. `ONLY` may have words from the titles of the groups to run, with commas between.
pub(crate) fn race(
    arena: &Arena,
    mut groups: Vec<Group>,
    rounds: usize,
    turns: usize,
) -> Vec<Standing> {
    let only = std::env::var("ONLY").unwrap_or_default();
    groups.retain(|group| only.split(',').any(|words| group.title.contains(words)));
    let relay = arena.relay();
    arena.clear_first_core();
    println!("| call | contestant | CPU µs | ratio | relays | thousand a second | p99 ms | MiB |");
    println!("| --- | --- | --- | --- | --- | --- | --- | --- |");
    let run = |group: Group| {
        let rows =
            group.contestants.into_iter().map(|(name, of)| Row::new(name, of, group.work, arena));
        let mut rows: Vec<_> =
            rows.chain([Row::new("relay", &relay, Work::Small, arena)]).collect();
        for _ in 0..rounds {
            // This also warms them up: a subscription's first call in a window is a dearer one.
            rows.iter_mut().rev().skip(1).for_each(|row| row.run_alone(arena));
            take_turns(&mut rows, turns);
        }
        let floor = rows.pop().unwrap();
        (group.title, rows.iter().map(|row| row.report(group.title, &rows[0], &floor)).collect())
    };
    groups.into_iter().map(run).collect()
}

/// A shared machine's speed changes from one second to the next. In short turns, with one load
/// running at a time, every contestant meets the same changes.
fn take_turns(rows: &mut [Row], turns: usize) {
    let length = (START + TURN * turns as u32) * rows.len() as u32;
    let loads: Vec<_> = rows.iter().map(|row| row.job.start(length)).inspect(Load::pause).collect();
    for load in loads.iter().cycle().take(turns * loads.len()) {
        load.resume();
        sleep(TURN);
        load.pause();
    }
    let outcomes: Vec<_> = loads.into_iter().map(Load::finish).collect();
    for (row, outcome) in rows.iter_mut().zip(outcomes) {
        row.cpu_microseconds.push(outcome.cpu_microseconds);
    }
}

impl<'a> Row<'a> {
    fn new(name: &'static str, contestant: &'a Contestant, work: Work, arena: &Arena) -> Self {
        let job = Job::new(contestant, work, &arena.plane.path(""));
        Self { name, job, cpu_microseconds: vec![], per_second: vec![], p99_milliseconds: vec![] }
    }

    /// Finds its capacity, and then its latency at half of that.
    fn run_alone(&mut self, arena: &Arena) {
        let load = self.job.start(ALONE);
        sleep(ALONE);
        let capacity = load.finish().per_second;
        self.per_second.push(capacity);
        let latencies = paced::latencies(&self.job, capacity / 2.0, &arena.authority);
        self.p99_milliseconds.push(quantile(latencies, 0.99));
    }

    /// Prints it, and gives its name and its multiple of the floor.
    fn report(&self, title: &str, first: &Self, floor: &Self) -> (&'static str, f64) {
        let median = |samples: &[f64]| quantile(samples.iter().copied(), 0.5);
        let against = |other: &Self| -> Vec<f64> {
            self.cpu_microseconds.iter().zip(&other.cpu_microseconds).map(|(a, b)| a / b).collect()
        };
        let [least, usual, most] = [0.0, 0.5, 1.0].map(|share| quantile(against(first), share));
        let (title, ratio) = match self.name == first.name {
            true => (title, "1".into()),
            false => ("", format!("{usual:.2} ({least:.2} to {most:.2})")),
        };
        let relays = median(&against(floor));
        println!(
            "| {title} | {} | {:.1} | {ratio} | {relays:.2} | {:.0} | {:.1} | {:.0} |",
            self.name,
            median(&self.cpu_microseconds),
            median(&self.per_second) / 1e3,
            median(&self.p99_milliseconds),
            self.job.contestant.process.memory("VmHWM"),
        );
        (self.name, relays)
    }
}
