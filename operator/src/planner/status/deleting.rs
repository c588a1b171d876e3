//! A deleted object stays in the cluster while it has a finalizer. Its status says that the object
//! no longer has any effect.

use keygate_crds::v1alpha1::ApiStatus;
use keygate_crds::{ApprovalStatus, ProductStatus};
use keygate_snapshot::{EntryId, State};
use serde::de::DeserializeOwned;

use super::delivery::Delivery;
use super::kinds::Status;
use super::planned::PlannedStatus;
use super::reason::Reason;
use crate::planner::object::StatusWithHistory;
use crate::planner::{Kind, ObjectId, ObjectRef, Planner};

impl Planner {
    pub(super) fn report_deleting(&mut self, id: &ObjectId) {
        let delivery = match id.kind {
            Kind::Subscription => self.delivery(&EntryId::Subscription(id.name.clone())),
            _ => self.delivery_of_dependents(id),
        };
        match id.kind {
            Kind::Api => {
                self.report_deleted(id, delivery, "it serves no calls", |_| ApiStatus::default())
            }
            Kind::Product => {
                self.report_deleted(id, delivery, "it opens no Api", |_| ProductStatus::default())
            }
            Kind::Approval => self
                .report_deleted(id, delivery, "it decides nothing", |_| ApprovalStatus::default()),
            Kind::Subscription => self.report_deleted(
                id,
                delivery,
                "its keys are refused",
                |mut found: StatusWithHistory| {
                    (found.present.state, found.present.next_rotation) =
                        (Some(State::Cancelled), None);
                    found
                },
            ),
        }
    }

    fn report_deleted<T: Status + DeserializeOwned + Default>(
        &mut self,
        id: &ObjectId,
        delivery: Delivery,
        effect: &str,
        without_effect: impl FnOnce(T) -> T,
    ) {
        let object = &self.deleting[id];
        let found = T::deserialize(&object.status).unwrap_or_default();
        let message = format!("It is deleted, so {effect}. It goes once its finalizers are done");
        let planned = PlannedStatus {
            object_ref: ObjectRef { id: id.clone(), uid: object.uid.clone() },
            version: object.version.clone(),
            generation: object.generation,
            wanted: without_effect(found.clone()),
            found,
            readiness: Reason::Deleting.because(message),
            notices: Vec::new(),
        };
        self.report(planned, delivery);
    }
}
