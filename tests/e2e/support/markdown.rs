use pulldown_cmark::{Event, Options, Parser, Tag, TagEnd};

/// The text of every code span and code block.
pub(crate) fn code_in(markdown: &str) -> Vec<String> {
    let mut found = Vec::new();
    let mut in_block = false;
    for event in Parser::new_ext(markdown, Options::ENABLE_TABLES) {
        match event {
            Event::Start(Tag::CodeBlock(_)) => in_block = true,
            Event::End(TagEnd::CodeBlock) => in_block = false,
            Event::Text(code) if in_block => found.push(code.into_string()),
            Event::Code(code) => found.push(code.into_string()),
            _ => {}
        }
    }
    found
}

/// The other pages that links lead to.
pub(crate) fn pages_linked_from(markdown: &str) -> Vec<String> {
    let page = |event: Event| match event {
        Event::Start(Tag::Link { dest_url, .. }) => dest_url.split('#').next().map(String::from),
        _ => None,
    };
    let pages = Parser::new(markdown).filter_map(page);
    pages.filter(|page| page.ends_with(".md")).collect()
}
