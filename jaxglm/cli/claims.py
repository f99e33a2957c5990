"""A file with a line for each claim, summed onto the policies."""

import argparse

import numpy as np
import pandas as pd

import jaxglm as jg
from jaxglm.actuarial.tariff.premiums import read_numbers, rows_named
from jaxglm.data.labels import label_text
from jaxglm.data.opening import as_table
from jaxglm.errors import counted, listing, nearest

COUNT = "N"
COST = "cost"


def add_claims_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("claims in a file of their own").add_argument
    add("--claims", metavar="PATH", help=f"a line for each claim; gives FILE the columns {COUNT} and {COST}")
    add(
        "--key",
        action="append",
        metavar="COLUMN[=OTHER]",
        help="names the policy in FILE and in the claims; may be repeated (default: their one shared column)",
    )
    add("--amount", metavar="COLUMN", help="each claim's cost (default: the claims' one other column)")


def _only(candidates: list[str], what: str, flag: str) -> str:
    if len(candidates) != 1:
        choices = f" It could be {listing(f'`{name}`' for name in candidates)}." if candidates else ""
        raise jg.InputError(f"Say with {flag} which column of the claims holds {what}.{choices}")
    return candidates[0]


def _require(frame: pd.DataFrame, names: list[str], file: str) -> None:
    for name in names:
        if name not in frame.columns:
            raise jg.InputError(f"`{file}` has no column `{name}`. {nearest(name, frame.columns)}")


def _key_text(value: object) -> str:
    return str(int(value)) if isinstance(value, float) and value.is_integer() else label_text(value)


def _keys(frame: pd.DataFrame, names: list[str]) -> pd.MultiIndex:
    """As text, since one file may have as a number what the other has as a label."""
    return pd.MultiIndex.from_frame(frame[names].astype(object).map(_key_text, na_action="ignore"))


def _key_names(given: list[str] | None, policies: pd.DataFrame, claims: pd.DataFrame) -> dict[str, str]:
    """Each key's name among the claims, by its name among the policies."""
    if given is None:
        shared = [name for name in claims.columns if name in policies.columns]
        given = [_only(shared, "the policy's key", "--key COLUMN, or --key POLICY_COLUMN=CLAIM_COLUMN,")]
    pairs = [(text, "", text) if text in policies.columns else text.partition("=") for text in given]
    return {ours: theirs or ours for ours, _, theirs in pairs}


def _read_claims(policies: pd.DataFrame, arguments: argparse.Namespace) -> tuple[pd.DataFrame, np.ndarray]:
    """Each claim's keys, under the policies' names for them, and its amount."""
    claims = jg.read_table(arguments.claims)
    keys = _key_names(arguments.key, policies, claims)
    _require(policies, list(keys), arguments.file)
    _require(claims, list(keys.values()), arguments.claims)
    if text := [keys[key] for key in keys if policies[key].dtype.kind not in "fiuM"]:
        claims = jg.read_table(arguments.claims, text=text)  # or 007 could become 7
    others = [name for name in claims.columns if name not in keys.values()]
    amount = arguments.amount or _only(others, "the amount", "--amount")
    _require(claims, [amount], arguments.claims)
    amounts = read_numbers(as_table(claims), amount, "--amount")
    if (unknown := ~np.isfinite(amounts)).any():
        raise jg.InputError(
            f"`{amount}` is missing or infinite in {rows_named(unknown, claims.index)} of "
            f"`{arguments.claims}`. Fill or drop them."
        )
    return claims[list(keys.values())].set_axis(list(keys), axis=1), amounts


def with_claims(policies: pd.DataFrame, arguments: argparse.Namespace) -> tuple[pd.DataFrame, list[str]]:
    """The policies with their number and cost of claims, and a note of any claims that were left out."""
    if taken := {COUNT, COST} & set(policies.columns):
        raise jg.InputError(f"--claims makes the column `{min(taken)}`, which the policies have. Rename it.")
    claims, amounts = _read_claims(policies, arguments)
    keys = list(claims.columns)
    if (nameless := policies[keys].isna().any(axis=1).to_numpy()).any():
        raise jg.InputError(
            f"The key {listing(f'`{key}`' for key in keys)} is missing in "
            f"{rows_named(nameless, policies.index)} of `{arguments.file}`. Fill or drop them."
        )
    known = _keys(policies, keys)
    if (repeated := known.duplicated()).any():
        raise jg.InputError(
            f"The key {listing(known[repeated][0])} is on several rows of `{arguments.file}`, so its claims "
            "would count more than once. Add a --key, such as the year, that tells those rows apart."
        )
    owners = known.get_indexer(_keys(claims, keys))
    is_matched = owners >= 0
    if not is_matched.any():
        raise jg.InputError(f"No claim in `{arguments.claims}` matches a policy. Check --key.")
    sums = {
        COUNT: np.bincount(owners[is_matched], minlength=len(policies)),
        COST: np.bincount(owners[is_matched], amounts[is_matched], len(policies)),
    }
    note = (
        f"No policy was found for {counted((~is_matched).sum(), 'claim')} of {len(claims):,}. The tariff "
        f"leaves out their cost of {amounts[~is_matched].sum():,.0f}."
    )
    return policies.assign(**sums), [] if is_matched.all() else [note]
