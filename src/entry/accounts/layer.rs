//! Spans of `tracing` that carry an account.

use core::cell::RefCell;

use tracing_core::Subscriber;
use tracing_core::span::{Attributes, Id};
use tracing_subscriber::layer::{Context, Layer};
use tracing_subscriber::registry::LookupSpan;

use super::Account;
use crate::heap::accounts::{self, AccountId, bookkeeping};

/// A layer by which each span carries an [`Account`], so that work which a library hands to another task or
/// thread with its span is charged as its caller is.
///
/// A span takes the account of the parent that it names, or else the account that it is created in. Whoever
/// enters the span is in that account until they exit it. A span with no account changes nothing, and neither
/// does one that a filter has disabled.
///
/// ```
/// use tracing_subscriber::prelude::*;
///
/// #[global_allocator]
/// static ALLOCATOR: rseq_alloc::RseqAlloc = rseq_alloc::RseqAlloc;
///
/// tracing_subscriber::registry().with(rseq_alloc::AccountLayer::new()).init();
/// let tenant = rseq_alloc::Account::new("acme");
/// let span = tenant.bind(|| tracing::info_span!("request"))();
/// let work = move || span.in_scope(|| std::hint::black_box(vec![0u8; 1 << 20]));
/// let rows = std::thread::spawn(work).join().unwrap();
/// assert!(tenant.live_bytes() >= rows.len());
/// ```
#[cfg_attr(docsrs, doc(cfg(feature = "tracing")))]
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct AccountLayer;

impl AccountLayer {
    /// The layer, which has no settings.
    pub const fn new() -> Self {
        Self
    }
}

/// A span's account, under a type that no other layer stores.
struct Carried(Account);

/// A span with an account that the thread is in.
struct Visit {
    span: Id,
    account: Account,
    outer: AccountId,
}

std::thread_local! {
    /// Innermost last.
    static VISITS: RefCell<Vec<Visit>> = const { RefCell::new(Vec::new()) };
}

fn account_of<S: Subscriber + for<'a> LookupSpan<'a>>(
    span: &Id,
    context: &Context<'_, S>,
) -> Option<Account> {
    context.span(span)?.extensions().get().map(|Carried(account)| account.clone())
}

impl<S: Subscriber + for<'a> LookupSpan<'a>> Layer<S> for AccountLayer {
    fn on_new_span(&self, attributes: &Attributes<'_>, id: &Id, context: Context<'_, S>) {
        let inherited = attributes.parent().and_then(|parent| account_of(parent, &context));
        if let Some(account) = inherited.or_else(Account::current)
            && let Some(span) = context.span(id)
        {
            // The registry keeps this room for later spans.
            bookkeeping(|| span.extensions_mut().replace(Carried(account)));
        }
    }

    fn on_enter(&self, span: &Id, context: Context<'_, S>) {
        let Some(account) = account_of(span, &context) else { return };
        let (inner, visit) =
            (account.0.id(), Visit { span: span.clone(), account, outer: accounts::current() });
        if bookkeeping(|| VISITS.try_with(|visits| visits.borrow_mut().push(visit))).is_ok() {
            accounts::enter(inner);
        }
    }

    fn on_exit(&self, span: &Id, _: Context<'_, S>) {
        if let Ok(Some(account)) = VISITS.try_with(|visits| end_visit(&mut visits.borrow_mut(), span)) {
            account.0.wake_if_over();
        }
    }
}

/// Spans may be exited in any order, and even after a scope has taken the thread out of their account.
fn end_visit(visits: &mut Vec<Visit>, span: &Id) -> Option<Account> {
    let index = visits.iter().rposition(|visit| visit.span == *span)?;
    let Visit { account, outer, .. } = visits.remove(index);
    match visits.get_mut(index) {
        Some(inner) if inner.outer == account.0.id() => inner.outer = outer,
        None if accounts::current() == account.0.id() => _ = accounts::enter(outer),
        _ => {}
    }
    Some(account)
}
