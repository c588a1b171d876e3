//! What Azure's API shows of each kind of object.

use jiff::Timestamp;
use keygate_crds::history::{self, Change, Fingerprint};
use keygate_crds::reading::{effective_decision, read_spec};
use keygate_crds::v1alpha1::{ApiSpec, ApprovalSpec, ProductSpec};
use keygate_crds::{DesiredState, SubscriptionSpec, name_of};
use keygate_snapshot::{Name, Scope, State};
use kube::core::DynamicObject;
use serde::Deserialize;
use serde_json::{Map, Value, json};
use smol_str::SmolStr;

use crate::id::{AZURE_ID, annotation, digest, id_of};

/// The properties that keygate has no use for, as a JSON object.
pub(crate) const KEPT_PROPERTIES: &str = "keygate.dev/azure-properties";

pub(crate) fn state_name(state: State) -> &'static str {
    match state {
        State::Submitted => "submitted",
        State::Active => "active",
        State::Suspended => "suspended",
        State::Rejected => "rejected",
        State::Cancelled => "cancelled",
        State::Expired => "expired",
    }
}

pub(crate) struct Subscription {
    pub name: Name,
    pub id: SmolStr,
    /// Whether its id is not simply its name.
    pub has_azure_id: bool,
    pub display_name: SmolStr,
    pub scope: Scope,
    pub owner: SmolStr,
    pub state: State,
    pub created: Timestamp,
    pub expires_at: Option<Timestamp>,
    kept: Option<Box<str>>,
    pub etag: SmolStr,
    /// The operator never accepts these keys again.
    pub regenerated_keys: Box<[Fingerprint]>,
}

fn read_kept(text: Option<&str>) -> Map<String, Value> {
    text.and_then(|text| serde_json::from_str(text).ok()).unwrap_or_default()
}

impl Subscription {
    pub(crate) fn read(object: &DynamicObject) -> Self {
        let (metadata, status) = (&object.metadata, &object.data["status"]);
        let (name, (spec, _)) =
            (name_of(object), read_spec::<SubscriptionSpec>(&object.data["spec"]));
        let kept = annotation(metadata, KEPT_PROPERTIES);
        let found = State::deserialize(&status["state"]).unwrap_or(State::Submitted);
        let asked = read_kept(kept).remove("state").unwrap_or_default();
        // Where keygate has no such state, another that refuses calls stands in for it.
        let state = match (found, spec.state) {
            (State::Suspended | State::Submitted, DesiredState::Suspended)
                if asked == "submitted" =>
            {
                State::Submitted
            }
            (State::Submitted, DesiredState::Suspended) => State::Suspended,
            (State::Cancelled, _) if asked == "rejected" => State::Rejected,
            (found, _) => found,
        };
        let created = metadata.creation_timestamp.as_ref().map(|time| time.0).unwrap_or_default();
        let version =
            format!("{:?} {created} {:?} {state} {kept:?}", metadata.uid, metadata.generation);
        let regenerated =
            history::stored(status).into_iter().filter(|own| own.change == Change::KeyRegenerated);
        Self {
            id: id_of(metadata).into(),
            has_azure_id: annotation(metadata, AZURE_ID).is_some(),
            display_name: spec.display_name.into(),
            scope: spec.scope.resolve(name.namespace()),
            owner: spec.owner.into(),
            state,
            created,
            expires_at: spec.expires_at.and_then(|time| time.parse().ok()),
            kept: kept.map(Into::into),
            etag: format!("\"{}\"", digest(&version, 8)).into(),
            regenerated_keys: regenerated.filter_map(|own| own.fingerprint).collect(),
            name,
        }
    }

    pub(crate) fn kept(&self) -> Map<String, Value> {
        read_kept(self.kept.as_deref())
    }

    pub(crate) fn title(&self) -> &str {
        if self.display_name.is_empty() { &self.id } else { &self.display_name }
    }

    /// The import writes owners in lower case.
    pub(crate) fn is_owned_by(&self, user: &str) -> bool {
        let is_imported = self.has_azure_id && self.kept.is_none();
        self.owner == user || is_imported && self.owner == user.to_lowercase()
    }
}

/// A Product or an Api.
pub(crate) struct Offer {
    pub name: Name,
    pub id: SmolStr,
    pub properties: Value,
    pub etag: String,
    /// A Product's.
    pub apis: Vec<Name>,
    pub needs_approval: bool,
}

impl Offer {
    fn new(object: &DynamicObject, mut properties: Value) -> Self {
        let id = id_of(&object.metadata);
        if properties["displayName"] == "" {
            properties["displayName"] = id.into();
        }
        let etag = format!("\"{}\"", digest(&properties.to_string(), 8));
        Self {
            name: name_of(object),
            id: id.into(),
            properties,
            etag,
            apis: Vec::new(),
            needs_approval: false,
        }
    }

    pub(crate) fn read_product(object: &DynamicObject) -> Self {
        let (spec, _) = read_spec::<ProductSpec>(&object.data["spec"]);
        let properties = json!({
            "displayName": spec.display_name,
            "description": spec.description,
            "terms": spec.terms,
            "subscriptionRequired": spec.subscription_required,
            "approvalRequired": spec.approval_required,
            "subscriptionsLimit": spec.subscriptions_limit,
            "state": if spec.published { "published" } else { "notPublished" },
        });
        let namespace = object.metadata.namespace.as_deref().unwrap_or_default();
        let apis = spec.apis.iter().map(|api| api.resolve(namespace)).collect();
        Self { apis, needs_approval: spec.approval_required, ..Self::new(object, properties) }
    }

    pub(crate) fn read_api(object: &DynamicObject) -> Self {
        let (spec, _) = read_spec::<ApiSpec>(&object.data["spec"]);
        let names = &spec.subscription_key_parameter_names;
        let properties = json!({
            "displayName": spec.display_name,
            "description": spec.description,
            "serviceUrl": spec.service_url,
            "path": spec.path.trim_matches('/'),
            "subscriptionRequired": spec.subscription_required,
            "subscriptionKeyParameterNames": {"header": names.header, "query": names.query},
            "apiRevision": "1",
            "isCurrent": true,
        });
        Self::new(object, properties)
    }

    pub(crate) fn title(&self) -> &str {
        self.properties["displayName"].as_str().unwrap_or_default()
    }
}

#[derive(Clone)]
pub(crate) struct Approval {
    pub name: Name,
    pub spec: ApprovalSpec,
    /// Whether the import or this API has made it for one subscription.
    pub has_azure_id: bool,
}

impl Approval {
    pub(crate) fn read(object: &DynamicObject) -> Self {
        let (mut spec, error) = read_spec::<ApprovalSpec>(&object.data["spec"]);
        spec.decision = effective_decision(&spec, error.is_some());
        Self {
            name: name_of(object),
            spec,
            has_azure_id: annotation(&object.metadata, AZURE_ID).is_some(),
        }
    }
}
