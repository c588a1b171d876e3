//! One interface to the statuses of all four kinds.

use keygate_crds::v1alpha1::ApiStatus;
use keygate_crds::{ApprovalStatus, ProductStatus, Progress};
use keygate_snapshot::State;
use serde::Serialize;

use crate::planner::object::{Kind, Object, StatusWithHistory};

#[derive(Serialize)]
#[serde(untagged)]
pub(crate) enum AnyStatus {
    Api(ApiStatus),
    Product(ProductStatus),
    Subscription(StatusWithHistory),
    Approval(ApprovalStatus),
}

pub(in crate::planner) trait Status: Clone + PartialEq {
    const KIND: Kind;

    fn progress(&self) -> &Progress;
    fn progress_mut(&mut self) -> &mut Progress;
    fn into_any(self) -> AnyStatus;

    fn state(&self) -> Option<State> {
        None
    }

    /// Resets to their earlier values the fields that would claim that gateways enforce the change.
    fn reset_unenforced_fields(&mut self, _earlier: &Self) {}
}

macro_rules! status {
    ($status:ty, $kind:ident, $($progress:ident).+ $(, $extra:item)*) => {
        impl Status for $status {
            const KIND: Kind = Kind::$kind;

            fn progress(&self) -> &Progress {
                &self.$($progress).+
            }

            fn progress_mut(&mut self) -> &mut Progress {
                &mut self.$($progress).+
            }

            fn into_any(self) -> AnyStatus {
                AnyStatus::$kind(self)
            }

            $($extra)*
        }
    };
}

status!(
    ApiStatus,
    Api,
    progress,
    fn reset_unenforced_fields(&mut self, earlier: &Self) {
        self.credentials.clone_from(&earlier.credentials);
    }
);
status!(ProductStatus, Product, progress);
status!(ApprovalStatus, Approval, progress);
status!(
    StatusWithHistory,
    Subscription,
    present.progress,
    fn state(&self) -> Option<State> {
        self.present.state
    },
    fn reset_unenforced_fields(&mut self, earlier: &Self) {
        self.present.secret_version.clone_from(&earlier.present.secret_version);
    }
);

/// Whether the status says Ready for the object's current generation.
pub(in crate::planner) fn is_ready<Spec>(object: &Object<Spec, impl Status>) -> bool {
    let progress = object.status.progress();
    progress.observed_generation == object.generation
        && progress.ready().is_some_and(|r| r.is_true())
}
