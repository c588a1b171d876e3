//! Links the portal's owners to people, by the claim that the portal's `--oidc-id-claim` names.
//!
//! `spec.owner` stays as it is, so bans, limits by owner and what backends are told do not change.

use std::collections::{BTreeMap, BTreeSet};
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, bail, ensure};
use keygate_crds::{Subscription, name_of};
use keygate_portal::{PERSON, person_id, requester};
use keygate_snapshot::canonical_owner;
use kube::ResourceExt;
use kube::api::{Patch, PatchParams};
use serde_json::json;
use url::Url;

use super::cluster::ClusterFlags;
use super::owner;
use crate::exit::Exit;
use crate::output::{self, plain};

/// The names that each column may have. The later ones are those of Entra's exports.
const OWNER_COLUMNS: [&str; 4] = ["owner", "email", "mail", "userPrincipalName"];
const ID_COLUMNS: [&str; 3] = ["id", "oid", "objectId"];

#[derive(clap::Args)]
pub(crate) struct LinkOwners {
    /// A CSV file with the columns owner and id; - for standard input. An owner may be given as an
    /// email address. With no file, such a list of the owners who are not linked yet is printed
    #[arg(value_name = "FILE", requires = "issuer")]
    file: Option<PathBuf>,
    /// The issuer, exactly as in the iss claim of the portal's ID tokens
    #[arg(long, value_name = "URL", requires = "file")]
    issuer: Option<String>,
    /// Change nothing, and say what would be linked
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    cluster: ClusterFlags,
}

/// One line of the file.
#[derive(Debug, PartialEq)]
struct Row {
    line: u64,
    owner: String,
    id: String,
}

/// The Subscriptions of each owner who is one person.
type ByOwner<'a> = BTreeMap<String, Vec<&'a Subscription>>;

impl LinkOwners {
    pub(crate) async fn run(self) -> anyhow::Result<Exit> {
        let rows = self.file.as_deref().map(read_file).transpose()?;
        let cluster = self.cluster.connect()?;
        let all: Vec<Subscription> =
            cluster.list(Some(&cluster.namespace)).await.context("cannot list Subscriptions")?;
        let owners = by_owner(&all);
        ensure!(
            !owners.is_empty(),
            "no Subscription in {} belongs to a portal user; give the portal's namespace, as in -n keygate-portal",
            cluster.namespace
        );
        let Some((rows, issuer)) = rows.zip(self.issuer) else { return print_unlinked(&owners) };
        ensure!(
            Url::parse(&issuer).is_ok(),
            "--issuer: write a URL like https://login.example.com/TENANT/v2.0"
        );
        let links = match_rows(&rows, &owners)?;
        ensure!(
            !links.is_empty(),
            "no line with an id names one of these owners; run this with no file to list them"
        );
        for (owner, Row { id, .. }) in &links {
            let person = person_id(&issuer, id);
            let patch = Patch::Merge(json!({"metadata": {"annotations": {PERSON: person}}}));
            for subscription in owners[*owner].iter().filter(|_| !self.dry_run) {
                let name = name_of(*subscription);
                let api = cluster.api::<Subscription>(name.namespace());
                let patched = api.patch(name.name(), &PatchParams::default(), &patch).await;
                patched.with_context(|| {
                    format!("cannot change Subscription {name}; run this again")
                })?;
            }
            let verb = if self.dry_run { "would be" } else { "is" };
            output::print(plain(&format!(
                "{} {verb} linked to {id}",
                label(owner, &owners[*owner])
            )));
        }
        let left =
            unlinked(&owners).filter(|(owner, _)| !links.contains_key(owner.as_str())).count();
        if left > 0 {
            output::note(format!(
                "Owners who are not linked yet: {left}. Run this with no file to list them."
            ));
        }
        Ok(Exit::Done)
    }
}

fn by_owner(all: &[Subscription]) -> ByOwner<'_> {
    let mut owners = ByOwner::new();
    for subscription in all {
        let owner = canonical_owner(&subscription.spec.owner);
        if owner.starts_with("user:") || owner.starts_with("email:") {
            owners.entry(owner.into()).or_default().push(subscription);
        }
    }
    owners
}

/// An `email:` owner needs no link, as long as the provider verifies the address.
fn unlinked<'a>(
    owners: &'a ByOwner,
) -> impl Iterator<Item = (&'a String, &'a Vec<&'a Subscription>)> {
    owners.iter().filter(|(owner, owned)| {
        owner.starts_with("user:") && owned.iter().all(|s| !s.annotations().contains_key(PERSON))
    })
}

fn requested_by(owned: &[&Subscription]) -> String {
    let names: BTreeSet<_> =
        owned.iter().map(|subscription| requester(&subscription.metadata)).collect();
    Vec::from_iter(names.into_iter().filter(|name| !name.is_empty())).join(", ")
}

fn label(owner: &str, owned: &[&Subscription]) -> String {
    match requested_by(owned).as_str() {
        "" => owner.into(),
        who => format!("{owner} ({who})"),
    }
}

fn print_unlinked(owners: &ByOwner) -> anyhow::Result<Exit> {
    let mut csv = csv::Writer::from_writer(Vec::new());
    csv.write_record(["owner", "id", "requested by"])?;
    for (owner, owned) in unlinked(owners) {
        let who = plain(&requested_by(owned));
        // A spreadsheet would run a name that starts like a formula.
        let quote = if who.starts_with(['=', '+', '-', '@']) { "'" } else { "" };
        csv.write_record([&plain(owner), "", &format!("{quote}{who}")])?;
    }
    output::print(String::from_utf8_lossy(&csv.into_inner()?).trim_end());
    Ok(Exit::Done)
}

/// The row for each owner that the file names. Lines about other people are passed over, since the
/// file may list everyone in a company.
fn match_rows<'a>(
    rows: &'a [Row],
    owners: &'a ByOwner,
) -> anyhow::Result<BTreeMap<&'a str, &'a Row>> {
    let mut by_name: BTreeMap<String, BTreeSet<&str>> = BTreeMap::new();
    for (owner, owned) in owners {
        let addresses = owned.iter().filter_map(|subscription| owner::address_of(subscription));
        for name in addresses.chain([owner.as_str()]) {
            by_name.entry(name.to_ascii_lowercase()).or_default().insert(owner);
        }
    }
    let mut links = BTreeMap::new();
    for row in rows {
        for owner in by_name.get(&row.owner.to_ascii_lowercase()).into_iter().flatten() {
            if let Some(earlier) = links.insert(*owner, row).filter(|other| other.id != row.id) {
                bail!(
                    "lines {} and {} give {owner} different ids; remove one",
                    earlier.line,
                    row.line
                );
            }
        }
    }
    Ok(links)
}

fn read_file(path: &Path) -> anyhow::Result<Vec<Row>> {
    let mut bytes = Vec::new();
    let read = match path.as_os_str() == "-" {
        true => std::io::stdin().read_to_end(&mut bytes),
        false => std::fs::File::open(path).and_then(|mut file| file.read_to_end(&mut bytes)),
    };
    read.with_context(|| format!("cannot read {}", path.display()))?;
    // Owners and ids are ASCII, so a name in a spreadsheet's own encoding does no harm.
    let text =
        keygate_openapi::decode(&bytes).unwrap_or_else(|_| String::from_utf8_lossy(&bytes).into());
    parse(&text).with_context(|| path.display().to_string())
}

fn parse(text: &str) -> anyhow::Result<Vec<Row>> {
    let first_line = text.lines().find(|line| !line.trim().is_empty()).unwrap_or_default();
    let delimiter = [b',', b';', b'\t'].into_iter().find(|by| first_line.as_bytes().contains(by));
    let mut csv = csv::ReaderBuilder::new()
        .delimiter(delimiter.unwrap_or(b','))
        .trim(csv::Trim::All)
        .flexible(true)
        .from_reader(text.as_bytes());
    let header = csv.headers()?.clone();
    let columns = |names: &[&str]| {
        let position =
            |name: &&str| header.iter().position(|found| found.eq_ignore_ascii_case(name));
        let found: Vec<_> = names.iter().filter_map(position).collect();
        let missing =
            || anyhow!("its first line names no column {}; start it with owner,id", names[0]);
        Some(found).filter(|found| !found.is_empty()).ok_or_else(missing)
    };
    let (owner_columns, id_columns) = (columns(&OWNER_COLUMNS)?, columns(&ID_COLUMNS)?);
    let mut rows = Vec::new();
    for record in csv.records() {
        let record = record?;
        let cell = |columns: &[usize]| {
            columns.iter().filter_map(|at| record.get(*at)).find(|text| !text.is_empty())
        };
        if let Some((owner, id)) = cell(&owner_columns).zip(cell(&id_columns)) {
            let line = record.position().map_or(0, csv::Position::line);
            rows.push(Row { line, owner: owner.into(), id: id.into() });
        }
    }
    Ok(rows)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_is_read_as_entra_and_spreadsheets_save_it() {
        for text in [
            "owner,id,requested by\na@example.com,1,\"Lee, Ed\"\nuser:unfilled,,\n",
            "Owner;ID\r\n a@example.com ; 1 \r\n;\r\n",
            "userPrincipalName,displayName,mail,id\nlogin@example.com,Ed,a@example.com,1",
            "userPrincipalName\tmail\tobjectId\na@example.com\t\t1\n",
        ] {
            let rows = parse(text).unwrap().into_iter().map(|row| (row.owner, row.id));
            assert_eq!(Vec::from_iter(rows), [("a@example.com".into(), "1".into())], "{text}");
        }
        assert!(
            parse("a@example.com,1").unwrap_err().to_string().contains("start it with owner,id")
        );
    }
}
