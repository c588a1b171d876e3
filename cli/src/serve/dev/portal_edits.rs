//! What has been made and changed in the portal, which `dev` lays over the manifest files.

use jiff::Timestamp;
use keygate_portal::{Failure, Kind, Request};
use keygate_snapshot::Name;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

#[derive(Default, Clone, Serialize, Deserialize)]
pub(crate) struct Made {
    /// Whole manifests, oldest first.
    objects: Vec<Value>,
    /// Merge patches to objects in the files, in their order. Each has its object's kind and name.
    patches: Vec<Value>,
}

fn is_same(one: &Value, other: &Value) -> bool {
    one["kind"] == other["kind"]
        && ["name", "namespace"].iter().all(|f| one["metadata"][f] == other["metadata"][f])
}

impl Made {
    pub(crate) fn over(&self, manifests: &[Value]) -> Vec<Value> {
        let mut all = manifests.to_vec();
        for patch in &self.patches {
            all.iter_mut().filter(|o| is_same(o, patch)).for_each(|o| json_patch::merge(o, patch));
        }
        all.extend(self.objects.iter().cloned());
        all
    }

    /// As it would be after one more write.
    pub(super) fn after(
        &self,
        manifests: &[Value],
        kind: Kind,
        name: &Name,
        write: Request,
    ) -> Result<Self, Failure> {
        let id = json!({"kind": kind.to_string(), "metadata": {"namespace": name.namespace(), "name": name.name()}});
        let (mut next, is_in_a_file) =
            (self.clone(), manifests.iter().any(|object| is_same(object, &id)));
        match (write, next.objects.iter().position(|object| is_same(object, &id))) {
            (Request::Create(mut object), None) if !is_in_a_file => {
                object["metadata"]["creationTimestamp"] = json!(Timestamp::now());
                next.objects.push(object);
            }
            (Request::Create(_), _) => return Err(Failure::Conflict),
            (Request::Patch(mut patch), _) if is_in_a_file => {
                json_patch::merge(&mut patch, &id);
                next.patches.push(patch);
            }
            (_, _) if is_in_a_file => {
                return Err(Failure::Refused("it is in a manifest file; remove it there".into()));
            }
            (Request::Patch(patch), Some(at)) => json_patch::merge(&mut next.objects[at], &patch),
            (Request::Delete, Some(at)) => drop(next.objects.remove(at)),
            (Request::Get, _) | (_, None) => return Err(Failure::Missing),
        }
        Ok(next)
    }
}
