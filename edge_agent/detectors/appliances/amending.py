"""Applies an owner's manual overrides to an appliance: its name, kind, visibility, or a merge into another.

To "amend" is to apply an override. An appliance is a `Group` of similar steps in power. Its `revision` counts its
overrides, `has_own_kind` means that the owner set its kind, and `is_listed` that its runs are reported. A merged group
remains as a `part_of` the other, which `Groups.whole` returns.
"""

from edge_agent._core.appliances import Group
from edge_agent.detectors.appliances.groups import Groups
from edge_agent.model.errors import InputError, NotFoundError, excerpt
from edge_agent.model.overrides import ApplianceOverride

MAX_AMENDED = 48  # so that there is always room for new groups


def group_called(groups: Groups, key: str) -> Group:
    """Return the appliance with an id such as `a3`, or the one that it was merged into."""
    number = key.lower().removeprefix("a")
    if group := groups.find(int(number)) if number.isdecimal() and len(number) < 10 else None:
        return groups.whole(group)
    raise NotFoundError(f"there is no appliance {excerpt(key)}")


def amend(groups: Groups, key: str, override: ApplianceOverride) -> Group:
    """Apply an override to the appliance with the id `key`, and return it, or the appliance that it was merged into."""
    group, given = group_called(groups, key), override.model_fields_set
    into = group_called(groups, override.merge_into) if override.merge_into else None
    if into is group:
        raise InputError("an appliance cannot be merged into itself")
    amended = {each.number for each in groups.by_number.values() if each.revision}
    if len(amended | {group.number, (into or group).number}) > MAX_AMENDED:
        raise InputError(f"a meter can have overrides for at most {MAX_AMENDED} appliances")
    if into:
        _join(groups, group, into)
        group = into
    if "name" in given:
        group.name = override.name
    if "kind" in given:
        group.kind, group.has_own_kind = override.kind, override.kind is not None
        for other in groups.by_number.values():
            if other.kind == override.kind and not other.has_own_kind:
                other.kind = None
    if "hidden" in given:
        group.is_hidden = override.hidden
    group.revision, group.is_listed = group.revision + 1, True
    return group


def _join(groups: Groups, group: Group, into: Group) -> None:
    groups.note_change(group, into)
    if not groups.name_of(into):
        into.name = groups.name_of(group)
    if group.kind and not into.kind:
        into.kind, into.has_own_kind = group.kind, True
    for part in [each for each in groups.by_number.values() if groups.whole(each) is group]:
        part.part_of, part.revision, part.is_listed = into.number, part.revision + 1, True
        part.kind, part.has_own_kind = None, True
