//! One interface to the statuses of all four kinds.

use keygate_crds::v1alpha1::ApiStatus;
use keygate_crds::{ApprovalStatus, ProductStatus, Progress, SubscriptionStatus};
use keygate_snapshot::State;
use serde::Serialize;

use crate::planner::object::{Kind, Object};

#[derive(Serialize)]
#[serde(untagged)]
pub(crate) enum AnyStatus {
    Api(ApiStatus),
    Product(ProductStatus),
    Subscription(SubscriptionStatus),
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
    ($status:ty, $kind:ident $(, $extra:item)*) => {
        impl Status for $status {
            const KIND: Kind = Kind::$kind;

            fn progress(&self) -> &Progress {
                &self.progress
            }

            fn progress_mut(&mut self) -> &mut Progress {
                &mut self.progress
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
    fn reset_unenforced_fields(&mut self, earlier: &Self) {
        self.credentials.clone_from(&earlier.credentials);
    }
);
status!(ProductStatus, Product);
status!(ApprovalStatus, Approval);
status!(
    SubscriptionStatus,
    Subscription,
    fn state(&self) -> Option<State> {
        self.state
    },
    fn reset_unenforced_fields(&mut self, earlier: &Self) {
        self.secret_version.clone_from(&earlier.secret_version);
    }
);

/// Whether the status says Ready for the object's current generation.
pub(in crate::planner) fn is_ready<Spec>(object: &Object<Spec, impl Status>) -> bool {
    let progress = object.status.progress();
    progress.observed_generation == object.generation
        && progress.ready().is_some_and(|r| r.is_true())
}
