//! Subscriptions, and the Approvals that keep each in the state that it had.

use std::collections::{BTreeMap, BTreeSet};

use super::context::Context;
use super::roster::Roster;
use super::scope::Scope;
use super::secrets::Secrets;
use crate::export::{Estate, Fields, Resource, last_id};
use crate::finding::{Finding, code};
use crate::manifest::{self, AZURE_ID, Address, File, manifest};
use crate::markers::OPEN_START;
use crate::names::Names;
use crate::report::{Keys, SubscriptionRow};
use crate::yaml::Yaml;

/// A name for each of the estate's subscriptions, in their order.
pub(super) fn names(estate: &Estate) -> Vec<String> {
    let wish = |own| {
        if is_master(own) {
            "all-access"
        } else if own.id.eq_ignore_ascii_case("all-access") {
            "all-access-azure"
        } else {
            &own.id
        }
    };
    let wishes: Vec<&str> = estate.subscriptions.values().map(|own: &Resource| wish(own)).collect();
    Names::default().take_all(&wishes)
}

fn is_master(own: &Resource) -> bool {
    own.id.eq_ignore_ascii_case("master") && matches!(Scope::of(own), Some(Scope::AllApis))
}

#[derive(Default)]
pub(super) struct Subscriptions {
    pub files: Vec<File>,
    pub rows: Vec<SubscriptionRow>,
    pub left_out: Vec<Finding>,
    /// How many places each owner takes, by the Product's position.
    places: BTreeMap<usize, BTreeMap<String, u64>>,
    keys: BTreeSet<String>,
}

/// How a state of Azure's is written: `spec.state`, and an Approval's decision.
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
        own: &Resource,
        name: String,
        roster: &Roster,
        secrets: &mut Secrets,
        context: &Context,
    ) {
        if let Err(why) = self.try_add(own, name, roster, secrets, context) {
            let what = format!("The subscription {} is not imported. {}", code(&own.id), why.what);
            self.left_out.push(Finding { what, ..why.at(&own.place) });
        }
    }

    fn try_add(
        &mut self,
        own: &Resource,
        name: String,
        roster: &Roster,
        secrets: &mut Secrets,
        context: &Context,
    ) -> Result<(), Finding> {
        own.doubts(&["state"]).into_iter().next().map_or(Ok(()), Err)?;
        let missing = |id: &str| {
            Finding::new(
                format!("It is for {}, which is not in the export.", code(id)),
                "Import that too.",
            )
        };
        let unknown = Finding::new(
            "Its scope is no product, no API and not all APIs.",
            "Write a Subscription for it.",
        );
        let (product, target) = match Scope::of(own).ok_or(unknown)? {
            Scope::Product(id) => {
                let at = *roster.product_positions.get(&*id).ok_or_else(|| missing(&id))?;
                (Some(at), Some(("product", &roster.products[at].address)))
            }
            Scope::Api(id) => (
                None,
                Some((
                    "api",
                    &roster.apis[roster.api_positions.get(&*id).ok_or_else(|| missing(&id))?.0]
                        .address,
                )),
            ),
            Scope::AllApis => (None, None),
        };
        let user_id = last_id(
            [own.text("ownerId"), own.text("userId")]
                .into_iter()
                .find(|id| !id.is_empty())
                .unwrap_or_default(),
        );
        let user = context.library.estate.users.get(&user_id);
        let email = [own.text("ownerEmail"), user.map_or("", |user| user.text("email"))]
            .into_iter()
            .find(|email| email.contains('@') && email.len() < 300);
        let portal = context.options.portal_namespace.as_ref().filter(|_| product.is_some());
        let mut notes = Vec::new();
        let (namespace, mut owner) = match (portal, email) {
            (Some(portal), Some(email)) => {
                (portal.clone(), format!("email:{}", email.trim().to_lowercase()))
            }
            _ if target.is_none() => (context.options.keygate_namespace.clone(), user_id.clone()),
            _ => {
                notes.extend((portal.is_some() && !user_id.is_empty()).then(|| {
                    "Its owner's address is unknown, so it is not in the portal.".to_owned()
                }));
                (roster.namespace.clone(), user_id.clone())
            }
        };
        owner = owner.chars().take(if owner.contains(OPEN_START) { 0 } else { 320 }).collect();
        let is_blocked = [own.text("ownerState"), user.map_or("", |user| user.text("state"))]
            .iter()
            .any(|state| !state.is_empty() && !state.eq_ignore_ascii_case("active"));
        let azure = own.text("state").to_lowercase();
        let azure = if is_blocked && azure == "active" { "suspended" } else { &azure };
        let needs_approval = product.is_some_and(|at| roster.products[at].needs_approval());
        let (state, decision) = state(azure, needs_approval, target.is_some());
        let shown = match (decision, azure) {
            (Some("Rejected"), _) => "Rejected",
            (None, _) if needs_approval && state != "Cancelled" => "Submitted",
            _ => state,
        };
        if !shown.eq_ignore_ascii_case(own.text("state")) {
            notes.push(if is_blocked {
                "Its owner is not an active user.".into()
            } else {
                format!("Its state in Azure is {}.", code(azure))
            });
        }
        if let Some(date) = Some(own.text("expirationDate")).filter(|date| !date.is_empty()) {
            notes.push(format!(
                "Azure notes that it ends on {}, and does not enforce that. `expiresAt` would.",
                code(date)
            ));
        }
        if let Some(at) = product.filter(|_| !matches!(shown, "Cancelled" | "Rejected")) {
            let (places, limit) = (
                self.places.entry(at).or_default(),
                roster.products[at].product.own.number("subscriptionsLimit"),
            );
            // Azure's limit is for each user, and leaves alone those with none.
            if owner.is_empty()
                && limit.is_some_and(|limit| places.get("").is_some_and(|taken| *taken >= limit))
            {
                owner.clone_from(&name);
            }
            *places.entry(owner.clone()).or_default() += 1;
        }
        let address = Address { namespace, name };
        let (keys, from) = self.keys_of(own, &address, secrets, context, &mut notes);
        let scope = target.map_or(Yaml::of("allApis", Yaml::map()), |(kind, to)| {
            Yaml::of(kind, to.seen_from(&address.namespace))
        });
        let spec = Yaml::map()
            .with_any("displayName", context.prose(own, "displayName", 512))
            .with("scope", scope)
            .with_any("owner", owner)
            .with_some("state", (state != "Active").then_some(state))
            .with_some("keys", from.map(|secret| Yaml::of("from", Yaml::of("secretName", secret))));
        let id = Yaml::of(AZURE_ID, &own.id);
        self.files.push(manifest::file(
            "subscriptions",
            &address,
            manifest("Subscription", &address, id.clone(), spec),
        ));
        if let Some((decision, (kind, to))) = decision.zip(target) {
            let subject = Yaml::of("namespace", &address.namespace).with("name", &address.name);
            let spec = Yaml::of("subscription", subject)
                .with("scope", Yaml::of(kind, Yaml::of("name", &to.name)))
                .with_some("decision", (decision != "Approved").then_some(decision));
            let approval = Address { namespace: to.namespace.clone(), name: address.name.clone() };
            self.files.push(manifest::file(
                "approvals",
                &approval,
                manifest("Approval", &approval, id, spec),
            ));
        }
        let scope =
            target.map_or("all APIs".into(), |(kind, to)| format!("{kind} {}", code(&to.name)));
        self.rows.push(SubscriptionRow {
            address,
            id: own.id.clone(),
            scope,
            state: shown,
            keys,
            notes,
        });
        Ok(())
    }

    /// What becomes of its keys, and the Secret that supplies them.
    fn keys_of(
        &mut self,
        own: &Resource,
        address: &Address,
        secrets: &mut Secrets,
        context: &Context,
        notes: &mut Vec<String>,
    ) -> (Keys, Option<String>) {
        let mut keys = Yaml::map();
        for (slot, key) in ["primaryKey", "secondaryKey"].map(|slot| (slot, own.text(slot).trim()))
        {
            let is_sound = key.len() <= 256 && key.bytes().all(|byte| byte.is_ascii_graphic());
            if key.is_empty() || key.contains(OPEN_START) {
            } else if is_sound && self.keys.insert(key.into()) {
                keys = keys.with(slot, key);
            } else {
                notes.push(format!(
                    "Its `{slot}` is {}, and is left out.",
                    if is_sound { "in use already" } else { "not visible ASCII" }
                ));
            }
        }
        match (keys.is_empty(), context.options.keeps_secrets) {
            (true, _) => (Keys::Missing, None),
            (false, false) => (Keys::NotWritten, None),
            (false, true) => (Keys::Kept, Some(secrets.keys(address, &own.id, keys))),
        }
    }

    /// The most that one owner has to the Product at this position.
    pub(super) fn most_of_one_owner(&self, product: usize) -> u64 {
        self.places.get(&product).and_then(|owners| owners.values().max()).copied().unwrap_or(0)
    }
}
