//! A second implementation of the access rules. It is simple, starts from scratch at each step, and
//! shares no code with the planner.

use std::collections::BTreeMap;

pub(crate) type Id = (&'static str, &'static str);

pub(crate) const ADMIN: &str = "admin";
pub(crate) const PORTAL: &str = "portal";

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Target {
    Product(Id),
    Api(Id),
    All,
}

#[derive(Debug, Clone)]
pub(crate) struct Api {
    pub path: &'static str,
    pub needs_key: bool,
    pub ignores_bad_keys: bool,
    pub broken: bool,
    pub subscribers: &'static str,
    pub products: &'static str,
}

#[derive(Debug, Clone)]
pub(crate) struct Product {
    pub apis: Vec<Id>,
    pub open: bool,
    pub needs_approval: bool,
    pub limit: Option<usize>,
    pub has_portal: bool,
    pub broken: bool,
    pub subscribers: &'static str,
}

#[derive(Debug, Clone)]
pub(crate) struct Subscription {
    pub target: Target,
    pub state: &'static str,
    pub owner: &'static str,
    pub expires: Option<i64>,
    pub regenerate: [u64; 2],
    pub rotates: bool,
    /// Whether the primary key comes from the source Secret in the Subscription's namespace.
    pub supplied: bool,
}

#[derive(Debug, Clone)]
pub(crate) struct Approval {
    pub namespace: &'static str,
    pub name: Option<&'static str>,
    pub owner: Option<&'static str>,
    pub target: Target,
    pub decision: &'static str,
}

/// Each list is oldest first.
#[derive(Debug, Default)]
pub(crate) struct World {
    pub now: i64,
    pub gold: Vec<&'static str>,
    pub apis: Vec<(Id, Api)>,
    pub products: Vec<(Id, Product)>,
    pub subscriptions: Vec<(Id, Subscription)>,
    pub approvals: Vec<(Id, Approval)>,
    pub sources: BTreeMap<&'static str, String>,
    routes: Vec<(Id, &'static str)>,
    opened: Vec<(Id, Id)>,
    places: Vec<(Id, Place)>,
}

type Place = (Id, &'static str, &'static str);

/// For an admitted call, its Api, Subscription and Product. For a refused call, the HTTP status.
pub(crate) type CallOutcome = Result<(Id, Option<Id>, Option<Id>), u16>;

pub(crate) fn find<T>(all: &[(Id, T)], id: Id) -> Option<&T> {
    all.iter().find(|(found, _)| *found == id).map(|(_, value)| value)
}

impl World {
    fn consents(&self, from: &str, owner: &str, requester: &str) -> bool {
        from == "All"
            || from == "Same" && owner == requester
            || from == "Selector" && self.gold.contains(&requester)
    }

    fn route_for(&self, path: &str) -> Option<(Id, &'static str)> {
        let fitting = self
            .routes
            .iter()
            .filter(|(_, held)| format!("{path}/").starts_with(&format!("{held}/")));
        fitting.max_by_key(|(_, held)| held.len()).copied()
    }

    fn contains(&self, product: Id, api: Id) -> bool {
        find(&self.products, product).is_some_and(|found| found.apis.contains(&api))
            && find(&self.routes, api).is_some()
            && self.consents(find(&self.apis, api).unwrap().products, api.0, product.0)
    }

    fn may_open(&self, product: Id, api: Id) -> bool {
        self.contains(product, api) && find(&self.products, product).unwrap().open
    }

    /// Assigns routes, open Products and places. A holder keeps what it still asks for, and
    /// whatever is free goes to the oldest object that asks.
    pub(crate) fn assign_claims(&mut self) {
        self.routes.retain(|(id, path)| find(&self.apis, *id).is_some_and(|api| api.path == *path));
        for (id, api) in &self.apis {
            let is_free = self.route_for(api.path).is_none_or(|(holder, held)| {
                held != api.path && (id.0 == ADMIN || id.0 == holder.0)
            });
            if is_free {
                self.routes.push((*id, api.path));
            }
        }
        self.opened = self
            .opened
            .iter()
            .copied()
            .filter(|(api, product)| self.may_open(*product, *api))
            .collect();
        for (product, found) in &self.products {
            for api in &found.apis {
                if self.may_open(*product, *api) && find(&self.opened, *api).is_none() {
                    self.opened.push((*api, *product));
                }
            }
        }
        self.places = self
            .places
            .iter()
            .copied()
            .filter(|(id, place)| self.wanted_place(*id) == Some(*place))
            .collect();
        for (id, _) in &self.subscriptions {
            let Some(place) = self.wanted_place(*id).filter(|_| find(&self.places, *id).is_none())
            else {
                continue;
            };
            let taken = self.places.iter().filter(|(_, other)| *other == place).count();
            if find(&self.products, place.0).unwrap().limit.is_none_or(|limit| taken < limit) {
                self.places.push((*id, place));
            }
        }
    }

    fn wanted_place(&self, id: Id) -> Option<Place> {
        let subscription = find(&self.subscriptions, id)?;
        let Target::Product(product) = subscription.target else { return None };
        let owner = if [product.0, PORTAL].contains(&id.0) { subscription.owner } else { "" };
        ["Active", "Suspended", "SuspendedByPublisher"]
            .contains(&self.reason_without_limit(id))
            .then_some((product, id.0, owner))
    }

    fn reason_without_limit(&self, id: Id) -> &'static str {
        let subscription = find(&self.subscriptions, id).unwrap();
        let has_decision = |decision| {
            self.approvals.iter().any(|((written_in, _), a)| {
                let is_publishers = matches!(a.target, Target::Product(of) | Target::Api(of) if of.0 == *written_in);
                let is_in_subscribers_namespace = *written_in == id.0 && (id.0 == PORTAL || decision != "Approved");
                (is_publishers || is_in_subscribers_namespace) && a.owner.is_none_or(|owner| owner == subscription.owner) &&
                a.decision == decision
                    && a.target == subscription.target
                    && a.namespace == id.0
                    && a.name.is_none_or(|n| n == id.1)
            })
        };
        let scope_error = match subscription.target {
            Target::All => (id.0 != ADMIN).then_some("NotAllowed"),
            Target::Api(_) if id.0 == PORTAL => Some("NotAllowed"),
            Target::Api(api) => match find(&self.apis, api) {
                None => Some("ApiNotFound"),
                Some(found) if !self.consents(found.subscribers, api.0, id.0) => Some("NotAllowed"),
                Some(_) => find(&self.routes, api).is_none().then_some("ApiNotServed"),
            },
            Target::Product(product) => match find(&self.products, product) {
                None => Some("ProductNotFound"),
                Some(found) if id.0 == PORTAL && !found.has_portal => Some("NotAllowed"),
                Some(found)
                    if id.0 != PORTAL && !self.consents(found.subscribers, product.0, id.0) =>
                {
                    Some("NotAllowed")
                }
                Some(found) => (found.needs_approval
                    && !["Approved", "Suspended", "Rejected"].into_iter().any(has_decision))
                .then_some("AwaitingApproval"),
            },
        };
        let in_order = [
            (subscription.state == "Cancelled").then_some("Cancelled"),
            subscription.expires.filter(|end| *end <= self.now).map(|_| "Expired"),
            scope_error,
            has_decision("Rejected").then_some("Rejected"),
            has_decision("Suspended").then_some("SuspendedByPublisher"),
        ];
        in_order.into_iter().flatten().next().unwrap_or(subscription.state)
    }

    /// The reason in a Subscription's status, ignoring errors with its keys.
    pub(crate) fn reason(&self, id: Id) -> &'static str {
        let reason_without_limit = self.reason_without_limit(id);
        let lacks_place = self.wanted_place(id).is_some() && find(&self.places, id).is_none();
        if lacks_place && reason_without_limit != "SuspendedByPublisher" {
            "LimitReached"
        } else {
            reason_without_limit
        }
    }

    pub(crate) fn api_reason(&self, id: Id) -> &'static str {
        match (find(&self.routes, id), find(&self.apis, id).unwrap().broken) {
            (None, _) => "RouteConflict",
            (_, true) => "InvalidSpec",
            (_, false) => "Enforced",
        }
    }

    pub(crate) fn is_product_ready(&self, id: Id) -> bool {
        let product = find(&self.products, id).unwrap();
        let holds = |api: &Id| {
            self.contains(id, *api) && (!product.open || find(&self.opened, *api) == Some(&id))
        };
        !product.broken && product.apis.iter().all(holds)
    }

    /// `key` is `None` for a call with no key, and `Some(None)` for a key that no usable
    /// Subscription has.
    pub(crate) fn call(&self, path: &str, key: Option<Option<Id>>) -> CallOutcome {
        let (id, _) = self.route_for(path).ok_or(404_u16)?;
        let api = find(&self.apis, id).unwrap();
        let by_key =
            key.flatten().filter(|holder| self.reason(*holder) == "Active").and_then(|holder| {
                match find(&self.subscriptions, holder).unwrap().target {
                    Target::Product(product) => {
                        self.contains(product, id).then_some((Some(holder), Some(product)))
                    }
                    other => [Target::All, Target::Api(id)]
                        .contains(&other)
                        .then_some((Some(holder), None)),
                }
            });
        let open = find(&self.opened, id).copied();
        let keyless = ((key.is_none() || api.ignores_bad_keys)
            && (open.is_some() || !api.needs_key))
            .then_some((None, open));
        match by_key.or(keyless) {
            _ if api.broken => Err(503),
            Some((_, Some(product))) if find(&self.products, product).unwrap().broken => Err(503),
            Some((holder, product)) => Ok((id, holder, product)),
            None => Err(401),
        }
    }
}
