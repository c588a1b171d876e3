//! Templates name a region by its code, such as `westeurope`, and policies read its title.

/// Where one word starts with another, the longer comes first.
const WORDS: &str = "Southeast Northeast East West North South Central US UK UAE EUAP Europe Asia Africa \
    Australia Austria Belgium Brazil Canada Chile China Denmark France Germany India Indonesia Israel \
    Italy Japan Jio Korea Malaysia Mexico New Zealand Norway Poland Qatar Spain Sweden Switzerland 2 3";

/// Any other text stays as it is.
pub(crate) fn title(region: &str) -> String {
    let (mut words, code) = (Vec::new(), region.replace(' ', "").to_lowercase());
    let mut rest = &*code;
    while let Some(word) =
        WORDS.split_whitespace().find(|word| rest.starts_with(&word.to_lowercase()))
    {
        rest = &rest[word.len()..];
        words.push(word);
    }
    if rest.is_empty() { words.join(" ") } else { region.into() }
}

#[test]
fn a_code_becomes_its_title() {
    let titles = ["eastus2", "australiasoutheast", "southcentralus", "UK South", "Oslo"].map(title);
    assert_eq!(
        titles,
        ["East US 2", "Australia Southeast", "South Central US", "UK South", "Oslo"]
    );
}
