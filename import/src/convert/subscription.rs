//! Builds Subscriptions, and the Approvals that keep each Subscription in the state that it had in
//! Azure.

use std::collections::{BTreeMap, BTreeSet};

use super::context::ConversionContext;
use super::name_plan::NamePlan;
use super::scope::Scope;
use super::secrets::Secrets;
use crate::csharp::Caller;
use crate::export::{Export, Fields, Resource, unknown_in_subscription};
use crate::finding::{Finding, code_span};
use crate::manifest::{self, AZURE_ID, File, NamespacedName, manifest};
use crate::markers::UNRESOLVED_START;
use crate::names::Names;
use crate::report::{Keys, SubscriptionRow};
use crate::yaml::Yaml;

/// A name for each of the export's subscriptions, in the export's order.
pub(super) fn names(export: &Export) -> Vec<String> {
    let preferred = |subscription| {
        if is_master(subscription) {
            "all-access"
        } else if subscription.id.eq_ignore_ascii_case("all-access") {
            "all-access-azure"
        } else {
            &subscription.id
        }
    };
    let preferred_names: Vec<&str> = export
        .subscriptions
        .values()
        .map(|subscription: &Resource| preferred(subscription))
        .collect();
    Names::default().reserve_all(&preferred_names)
}

fn is_master(subscription: &Resource) -> bool {
    subscription.id.eq_ignore_ascii_case("master")
        && matches!(Scope::of(subscription), Some(Scope::AllApis))
}

/// The id of the subscription's user, that user if the export has them, and their address.
fn user_of<'a>(
    subscription: &'a Resource,
    export: &'a Export,
) -> (&'a str, Option<&'a Resource>, Option<&'a str>) {
    let id = [subscription.text("ownerId"), subscription.text("userId")]
        .into_iter()
        .find(|id| !id.is_empty());
    let id = id.unwrap_or_default().trim_end_matches('/').rsplit('/').next().unwrap_or_default();
    let user = export.users.get(&id.to_lowercase());
    let emails = [subscription.text("ownerEmail"), user.map_or("", |user| user.text("email"))];
    (id, user, emails.into_iter().find(|email| email.contains('@') && email.len() < 300))
}

fn portal_owner(email: &str) -> String {
    format!("email:{}", email.trim().to_lowercase())
}

/// What expressions can read of each subscription. `names` are from [`names`].
pub(super) fn callers(export: &Export, names: &[String], has_portal: bool) -> Vec<Caller> {
    let caller = |(subscription, name): (&Resource, &String)| {
        let (id, user, email) = user_of(subscription, export);
        let known =
            |text: &str| if text.contains(UNRESOLVED_START) { String::new() } else { text.into() };
        let is_in_portal = has_portal && matches!(Scope::of(subscription), Some(Scope::Product(_)));
        let of_user = |field| user.map(|user| user.prose(field, 256)).unwrap_or_default();
        Caller {
            name: name.clone(),
            owner: email.filter(|_| is_in_portal).map_or(id.to_lowercase(), portal_owner),
            id: subscription.id.clone(),
            title: subscription.prose("displayName", 512),
            user_id: known(id),
            email: known(email.unwrap_or_default()),
            first_name: of_user("firstName"),
            last_name: of_user("lastName"),
        }
    };
    export.subscriptions.values().zip(names).map(caller).collect()
}

#[derive(Default)]
pub(super) struct Subscriptions {
    pub files: Vec<File>,
    pub rows: Vec<SubscriptionRow>,
    pub left_out: Vec<Finding>,
    /// How many subscriptions of each owner count towards `subscriptionsLimit`, by the Product's
    /// index.
    counts: BTreeMap<usize, BTreeMap<String, u64>>,
    keys: BTreeSet<String>,
}

/// Maps a subscription's state in Azure to `spec.state`, and to the decision of its Approval.
fn state(
    azure: &str,
    needs_approval: bool,
    has_publisher: bool,
) -> (&'static str, Option<&'static str>) {
    let approved = needs_approval.then_some("Approved");
    match azure {
        "active" => ("Active", approved),
        "submitted" if needs_approval => ("Active", None),
        "rejected" if has_publisher => ("Active", Some("Rejected")),
        "rejected" | "cancelled" | "expired" => ("Cancelled", None),
        "suspended" => ("Suspended", approved),
        _ => ("Suspended", None),
    }
}

impl Subscriptions {
    pub(super) fn add(
        &mut self,
        subscription: &Resource,
        name: String,
        name_plan: &NamePlan,
        secrets: &mut Secrets,
        context: &ConversionContext,
    ) {
        if let Err(reason) = self.try_add(subscription, name, name_plan, secrets, context) {
            let message = format!(
                "The subscription {} is not imported. {}",
                code_span(&subscription.id),
                reason.message
            );
            self.left_out.push(Finding { message, ..reason.at(&subscription.location) });
        }
    }

    fn try_add(
        &mut self,
        subscription: &Resource,
        name: String,
        name_plan: &NamePlan,
        secrets: &mut Secrets,
        context: &ConversionContext,
    ) -> Result<(), Finding> {
        subscription.errors_in(&["state"]).into_iter().next().map_or(Ok(()), Err)?;
        let missing = |id: &str| {
            Finding::new(
                format!("It is for {}, which is not in the export.", code_span(id)),
                "Import that too.",
            )
        };
        let unknown = Finding::new(
            "Its scope is no product, no API and not all APIs.",
            "Write a Subscription for it.",
        );
        let (product, target) = match Scope::of(subscription).ok_or(unknown)? {
            Scope::Product(id) => {
                let at = *name_plan.product_positions.get(&*id).ok_or_else(|| missing(&id))?;
                (Some(at), Some(("product", &name_plan.products[at].object)))
            }
            Scope::Api(id) => (
                None,
                Some((
                    "api",
                    &name_plan.apis
                        [name_plan.api_positions.get(&*id).ok_or_else(|| missing(&id))?.0]
                        .object,
                )),
            ),
            Scope::AllApis => (None, None),
        };
        let (user_id, user, email) = user_of(subscription, context.resources.export);
        let user_id = user_id.to_lowercase();
        let portal = context.options.portal_namespace.as_ref().filter(|_| product.is_some());
        let mut notes = Vec::new();
        let (namespace, mut owner) = match (portal, email) {
            (Some(portal), Some(email)) => (portal.clone(), portal_owner(email)),
            _ if target.is_none() => (context.options.keygate_namespace.clone(), user_id.clone()),
            _ => {
                notes.extend((portal.is_some() && !user_id.is_empty()).then(|| {
                    "Its owner's address is unknown, so it is not in the portal.".to_owned()
                }));
                (name_plan.namespace.clone(), user_id.clone())
            }
        };
        owner =
            owner.chars().take(if owner.contains(UNRESOLVED_START) { 0 } else { 320 }).collect();
        let is_blocked =
            [subscription.text("ownerState"), user.map_or("", |user| user.text("state"))]
                .iter()
                .any(|state| !state.is_empty() && !state.eq_ignore_ascii_case("active"));
        let azure = subscription.text("state").to_lowercase();
        let unknown = unknown_in_subscription(subscription);
        notes.extend(unknown.iter().map(|own| own.message.clone()));
        let azure = if (is_blocked || !unknown.is_empty()) && azure == "active" {
            "suspended"
        } else {
            &azure
        };
        let needs_approval = product.is_some_and(|at| name_plan.products[at].needs_approval());
        let (state, decision) = state(azure, needs_approval, target.is_some());
        let shown = match (decision, azure) {
            (Some("Rejected"), _) => "Rejected",
            (None, _) if needs_approval && state != "Cancelled" => "Submitted",
            _ => state,
        };
        if !shown.eq_ignore_ascii_case(subscription.text("state")) && unknown.is_empty() {
            notes.push(if is_blocked {
                "Its owner is not an active user.".into()
            } else {
                format!("Its state in Azure is {}.", code_span(azure))
            });
        }
        if let Some(date) =
            Some(subscription.text("expirationDate")).filter(|date| !date.is_empty())
        {
            notes.push(format!(
                "Azure notes that it ends on {}, and does not enforce that. `expiresAt` would.",
                code_span(date)
            ));
        }
        if let Some(at) = product.filter(|_| !matches!(shown, "Cancelled" | "Rejected")) {
            let (counts, limit) = (
                self.counts.entry(at).or_default(),
                name_plan.products[at].product.resource.number("subscriptionsLimit"),
            );
            // Azure's limit is for each user, and does not apply to subscriptions with no owner. So
            // a subscription that would exceed the limit becomes its own owner.
            if owner.is_empty()
                && limit.is_some_and(|limit| counts.get("").is_some_and(|taken| *taken >= limit))
            {
                owner.clone_from(&name);
            }
            *counts.entry(owner.clone()).or_default() += 1;
        }
        let object = NamespacedName { namespace, name };
        let (keys, from) = self.keys_of(subscription, &object, secrets, context, &mut notes);
        let scope = target.map_or(Yaml::of("allApis", Yaml::map()), |(kind, to)| {
            Yaml::of(kind, to.reference_from(&object.namespace))
        });
        let spec = Yaml::map()
            .with_nonempty("displayName", context.prose(subscription, "displayName", 512))
            .with("scope", scope)
            .with_nonempty("owner", owner)
            .with_some("state", (state != "Active").then_some(state))
            .with_some("keys", from.map(|secret| Yaml::of("from", Yaml::of("secretName", secret))));
        let id = Yaml::of(AZURE_ID, &subscription.id);
        self.files.push(manifest::file(
            "subscriptions",
            &object,
            manifest("Subscription", &object, id.clone(), spec),
        ));
        if let Some((decision, (kind, to))) = decision.zip(target) {
            let subject = Yaml::of("namespace", &object.namespace).with("name", &object.name);
            let spec = Yaml::of("subscription", subject)
                .with("scope", Yaml::of(kind, Yaml::of("name", &to.name)))
                .with_some("decision", (decision != "Approved").then_some(decision));
            let approval =
                NamespacedName { namespace: to.namespace.clone(), name: object.name.clone() };
            self.files.push(manifest::file(
                "approvals",
                &approval,
                manifest("Approval", &approval, id, spec),
            ));
        }
        let scope = target
            .map_or("all APIs".into(), |(kind, to)| format!("{kind} {}", code_span(&to.name)));
        self.rows.push(SubscriptionRow {
            object,
            id: subscription.id.clone(),
            scope,
            state: shown,
            keys,
            notes,
        });
        Ok(())
    }

    /// Returns whether the subscription keeps its Azure keys, and the name of the Secret that holds
    /// them.
    fn keys_of(
        &mut self,
        subscription: &Resource,
        object: &NamespacedName,
        secrets: &mut Secrets,
        context: &ConversionContext,
        notes: &mut Vec<String>,
    ) -> (Keys, Option<String>) {
        let mut keys = Yaml::map();
        for (slot, key) in
            ["primaryKey", "secondaryKey"].map(|slot| (slot, subscription.text(slot).trim()))
        {
            let is_valid = key.len() <= 256 && key.bytes().all(|byte| byte.is_ascii_graphic());
            if key.is_empty() || key.contains(UNRESOLVED_START) {
            } else if is_valid && self.keys.insert(key.into()) {
                keys = keys.with(slot, key);
            } else {
                notes.push(format!(
                    "Its `{slot}` is {}, and is left out.",
                    if is_valid { "in use already" } else { "not visible ASCII" }
                ));
            }
        }
        match (keys.is_empty(), context.options.keeps_secrets) {
            (true, _) => (Keys::Missing, None),
            (false, false) => (Keys::NotWritten, None),
            (false, true) => (Keys::Kept, Some(secrets.keys(object, &subscription.id, keys))),
        }
    }

    /// The largest number of subscriptions that one owner has to the Product with this index.
    pub(super) fn max_per_owner(&self, product: usize) -> u64 {
        self.counts.get(&product).and_then(|owners| owners.values().max()).copied().unwrap_or(0)
    }
}
