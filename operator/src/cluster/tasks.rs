//! Runs the planner's tasks as calls to the API server.

use jiff::Timestamp;
use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::{self as core, Secret};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use keygate_snapshot::Name;
use kube::api::{ObjectMeta, Patch};
use kube::core::{ApiResource, DynamicObject};
use kube::{Api, Client};
use serde_json::{Value, json};

use super::api_server::{MANAGER, call, delete_if_version, patch_params, post_params};
use super::election::Fence;
use crate::Metrics;
use crate::planner::{CallError, Event, ObjectRef, SecretView, SecretWrite, Task, TaskResult};

#[derive(Clone)]
pub(super) struct TaskRunner {
    pub client: Client,
    pub fence: Fence,
    pub metrics: Metrics,
}

impl TaskRunner {
    pub(super) async fn perform(&self, task: Task) -> TaskResult {
        let (target, object_ref, events, written) = match task {
            Task::FetchSecret(name) => {
                let secret = call(self.secrets(&name).get_opt(name.name())).await?;
                return Ok(secret.map(|secret| SecretView::read(&name, secret)));
            }
            Task::WriteSecret { name, write, object_ref, events } => {
                ("secret", object_ref, events, self.write_secret(&name, write).await)
            }
            Task::WriteStatus { object_ref, version, status, events } => {
                let (resource, name) = (object_ref.id.kind.resource(), &object_ref.id.name);
                let written = self.write_status(&resource, name, &version, json!(status)).await;
                ("status", object_ref, events, written)
            }
        };
        if written != Err(CallError::Outdated) {
            self.metrics.count_write(target, written.is_ok());
        }
        let (kind, name) = (object_ref.id.kind.as_str(), &object_ref.id.name);
        match &written {
            Ok(()) => self.record(&object_ref, events).await,
            Err(CallError::Outdated) => {
                tracing::debug!("the {target} of {kind} {name} had changed")
            }
            Err(error) => tracing::warn!(%error, "cannot write the {target} of {kind} {name}"),
        }
        written.map(|()| None)
    }

    fn secrets(&self, name: &Name) -> Api<Secret> {
        Api::namespaced(self.client.clone(), name.namespace())
    }

    async fn write_secret(&self, name: &Name, write: SecretWrite) -> Result<(), CallError> {
        self.fence.check()?;
        let (secrets, name) = (self.secrets(name), name.name());
        let written = match &write {
            SecretWrite::Create(secret) => {
                call(secrets.create(&post_params(), secret)).await.map(drop)
            }
            SecretWrite::Patch(body) => {
                call(secrets.patch_metadata(name, &patch_params(), &Patch::Merge(body)))
                    .await
                    .map(drop)
            }
            SecretWrite::Delete { version } => {
                call(secrets.delete(name, &delete_if_version(version))).await.map(drop)
            }
        };
        written.map_err(|error| redact(error, &write))
    }

    pub(super) async fn write_status(
        &self,
        resource: &ApiResource,
        name: &Name,
        version: &str,
        status: Value,
    ) -> Result<(), CallError> {
        self.fence.check()?;
        let api =
            Api::<DynamicObject>::namespaced_with(self.client.clone(), name.namespace(), resource);
        // Unlike server-side apply, a JSON patch also clears fields that a restore left in the
        // status.
        let operations = serde_json::from_value(json!([
            {"op": "replace", "path": "/metadata/resourceVersion", "value": version},
            {"op": "add", "path": "/status", "value": status},
        ]));
        let operations = operations.map_err(|error| CallError::Refused(error.to_string()))?;
        call(api.patch_status(name.name(), &patch_params(), &Patch::<()>::Json(operations)))
            .await
            .map(drop)
    }

    async fn record(&self, ObjectRef { id, uid }: &ObjectRef, events: Vec<Event>) {
        self.create_events(&id.kind.resource(), &id.name, Some(uid), events).await;
    }

    pub(super) async fn record_on_config_map(&self, name: &Name, event: Event) {
        let maps = Api::<core::ConfigMap>::namespaced(self.client.clone(), name.namespace());
        let uid = call(maps.get_metadata(name.name())).await.ok().and_then(|map| map.metadata.uid);
        let resource = ApiResource::erase::<core::ConfigMap>(&());
        self.create_events(&resource, name, uid.as_deref(), vec![event]).await;
    }

    /// Creates a separate Event for each item. kube's recorder would merge Events that differ only
    /// in their message.
    async fn create_events(
        &self,
        resource: &ApiResource,
        name: &Name,
        uid: Option<&str>,
        events: Vec<Event>,
    ) {
        let kind = &resource.kind;
        let api = Api::<core::Event>::namespaced(self.client.clone(), name.namespace());
        for Event { warning, reason, message } in events {
            tracing::info!(reason, "{kind} {name}: {message:?}");
            let now = Timestamp::now();
            let prefix =
                name.name()[..name.name().floor_char_boundary(200)].trim_end_matches(['.', '-']);
            let event = core::Event {
                metadata: ObjectMeta {
                    name: Some(format!("{prefix}.{:x}", now.as_nanosecond())),
                    ..ObjectMeta::default()
                },
                involved_object: core::ObjectReference {
                    api_version: Some(resource.api_version.clone()),
                    kind: Some(kind.clone()),
                    namespace: Some(name.namespace().into()),
                    name: Some(name.name().into()),
                    uid: uid.map(Into::into),
                    ..Default::default()
                },
                type_: Some(if warning { "Warning" } else { "Normal" }.into()),
                reason: Some(reason),
                message: Some(message),
                source: Some(core::EventSource { component: Some(MANAGER.into()), host: None }),
                count: Some(1),
                first_timestamp: Some(Time(now)),
                last_timestamp: Some(Time(now)),
                ..Default::default()
            };
            if let Err(error) = call(api.create(&post_params(), &event)).await {
                tracing::warn!(%error, "cannot record an Event on {kind} {name}");
            }
        }
    }
}

fn redact(error: CallError, write: &SecretWrite) -> CallError {
    let secret = match write {
        SecretWrite::Create(secret) => json!(secret),
        SecretWrite::Patch(patch) => patch.clone(),
        SecretWrite::Delete { .. } => return error,
    };
    let values = secret["data"].as_object().into_iter().flat_map(|data| data.values());
    let values: Vec<ByteString> = values.cloned().flat_map(serde_json::from_value).collect();
    error.redacted(values.iter())
}
