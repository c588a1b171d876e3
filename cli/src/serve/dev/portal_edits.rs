//! The objects that visitors created or changed in the portal, which `dev` applies on top of the
//! manifest files.

use jiff::Timestamp;
use keygate_portal::{Kind, Request, StoreError};
use keygate_snapshot::Name;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

#[derive(Default, Clone, Serialize, Deserialize)]
pub(crate) struct PortalEdits {
    /// The manifests of objects that the portal created, oldest first.
    objects: Vec<Value>,
    /// Merge patches to objects in the files, oldest first. Each patch has its object's kind and
    /// name.
    patches: Vec<Value>,
}

fn is_same(left: &Value, right: &Value) -> bool {
    left["kind"] == right["kind"]
        && ["name", "namespace"].iter().all(|f| left["metadata"][f] == right["metadata"][f])
}

impl PortalEdits {
    pub(crate) fn applied_to(&self, manifests: &[Value]) -> Vec<Value> {
        let mut all = manifests.to_vec();
        for patch in &self.patches {
            all.iter_mut().filter(|o| is_same(o, patch)).for_each(|o| json_patch::merge(o, patch));
        }
        all.extend(self.objects.iter().cloned());
        all
    }

    /// Returns a copy with one more write applied.
    pub(super) fn with_write(
        &self,
        manifests: &[Value],
        kind: Kind,
        name: &Name,
        write: Request,
    ) -> Result<Self, StoreError> {
        let id = json!({"kind": kind.to_string(), "metadata": {"namespace": name.namespace(), "name": name.name()}});
        let (mut next, is_in_a_file) =
            (self.clone(), manifests.iter().any(|object| is_same(object, &id)));
        match (write, next.objects.iter().position(|object| is_same(object, &id))) {
            (Request::Create(mut object), None) if !is_in_a_file => {
                object["metadata"]["creationTimestamp"] = json!(Timestamp::now());
                next.objects.push(object);
            }
            (Request::Create(_), _) => return Err(StoreError::Conflict),
            (Request::Patch(mut patch), _) if is_in_a_file => {
                json_patch::merge(&mut patch, &id);
                next.patches.push(patch);
            }
            (_, _) if is_in_a_file => {
                return Err(StoreError::Refused(
                    "it is in a manifest file; remove it there".into(),
                ));
            }
            (Request::Patch(patch), Some(index)) => {
                json_patch::merge(&mut next.objects[index], &patch)
            }
            (Request::Delete, Some(index)) => drop(next.objects.remove(index)),
            (Request::Get, _) | (_, None) => return Err(StoreError::Missing),
        }
        Ok(next)
    }
}
