//! The access decision.

use keygate_core::{Name, Scope, State};

use crate::credential::Credential;
use crate::denial::Denial;
use crate::entry::OnInvalidKey;
use crate::index::Snapshot;
use crate::key_table::Holder;
use crate::routing::{Api, Product};

/// Whether a call is admitted, and whose key it carried.
#[non_exhaustive]
pub struct Decision<'a> {
    /// Set for any known key, even one that was refused or ignored.
    pub holder: Option<Holder<'a>>,
    pub outcome: Result<Context<'a>, Denial>,
}

/// The subscription and the Product that an admitted call is made under. With neither, the Api needs no key.
#[derive(Clone, Copy, Default)]
#[non_exhaustive]
pub struct Context<'a> {
    pub holder: Option<Holder<'a>>,
    pub product: Option<&'a Product>,
}

impl Api {
    #[doc(hidden)]
    pub fn is_in(&self, scope: &Scope) -> bool {
        match scope {
            Scope::AllApis => true,
            Scope::Api(name) => *name == self.definition.name,
            Scope::Product(name) => {
                self.products.binary_search_by_key(&name, |(own, _)| own).is_ok()
            }
        }
    }
}

impl Snapshot {
    /// Decides a call to one of this snapshot's Apis, at `now` in Unix milliseconds.
    pub fn decide(&self, api: &Api, credential: Credential, now: i64) -> Decision<'_> {
        let holder = match &credential {
            Credential::Key(digest) => self.holder(digest),
            Credential::Absent | Credential::Malformed => None,
        };
        let with_key = match (credential, holder) {
            (_, Some(holder)) => self.admit_holder(api, holder, now),
            (Credential::Absent, _) => Err(Denial::MissingKey),
            (Credential::Malformed, _) => Err(Denial::MalformedKey),
            (Credential::Key(_), None) => Err(Denial::UnknownKey),
        };
        let outcome = with_key.or_else(|denial| {
            let ignored = api.definition.on_invalid_key == OnInvalidKey::Ignore;
            let keyless = denial == Denial::MissingKey || ignored;
            self.keyless_context(api).filter(|_| keyless).ok_or(denial)
        });
        let outcome = outcome.and_then(|context| match context.product {
            Some(product) if product.definition.broken => Err(Denial::BrokenProduct),
            _ => Ok(context),
        });
        Decision { holder, outcome }
    }

    fn admit_holder<'a>(
        &'a self,
        api: &Api,
        holder: Holder<'a>,
        now: i64,
    ) -> Result<Context<'a>, Denial> {
        let subscription = holder.subscription;
        if subscription.state != State::Active {
            return Err(Denial::Inactive(subscription.state));
        }
        if subscription.expires_at.is_some_and(|end| now >= end) {
            return Err(Denial::Inactive(State::Expired));
        }
        let product = match &subscription.scope {
            Scope::AllApis => None,
            Scope::Api(name) if *name == api.definition.name => None,
            Scope::Api(_) => return Err(Denial::OutOfScope),
            Scope::Product(name) => {
                Some(self.product_containing(api, name).ok_or(Denial::OutOfScope)?)
            }
        };
        Ok(Context { holder: Some(holder), product })
    }

    fn keyless_context(&self, api: &Api) -> Option<Context<'_>> {
        match &api.definition.open_product {
            Some(name) => {
                Some(Context { holder: None, product: Some(self.product_containing(api, name)?) })
            }
            None => (!api.definition.subscription_required).then(Context::default),
        }
    }

    fn product_containing(&self, api: &Api, product: &Name) -> Option<&Product> {
        let at = api.products.binary_search_by_key(&product, |(name, _)| name).ok()?;
        self.catalog().products().get(api.products[at].1)
    }
}
