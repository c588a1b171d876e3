//! Turns Apis, Products, Subscriptions and Approvals into key Secrets, statuses and a snapshot.
//!
//! ```text
//! Subscription --scope--> Product --apis--> Api        Approval --> Subscription
//!       |   \---scope-------------------->--/          Namespace labels --> consent
//!       \--owns--> Secret <--copied from-- keys.from
//! ```
//!
//! Every decision is in `planner`, which does no I/O: its caller passes in the time and the random
//! bytes. [`run`] drives the planner against a cluster, and [`LocalPlanner`] drives it over
//! manifests in memory. Outside the planner, `documents` gives each ApiDocument a status.

mod cluster;
mod documents;
mod local;
mod metrics;
mod planner;
mod random;
mod released;

pub use cluster::{ClientError, Options, run};
pub use local::{LocalPlanner, Report, SavedState};
pub use metrics::Metrics;
pub use planner::{Kind, Settings};
#[doc(hidden)]
pub use released::{Error, Local, Saved};
