# A Home Assistant blueprint that runs an action when edge-agent raises an alert.
blueprint:
  name: Tell me of alerts
  description: Runs an action for each of edge-agent's alerts, such as something left on or a freezer that stopped.
  domain: automation
  input:
    alert:
      name: The meter's "Alert" event
      selector:
        entity:
          filter: {domain: event, integration: mqtt}
    kinds:
      name: Which kinds
      default: [always_on, left_on, cold_appliance, new_load, moved_load, silent]
      selector:
        select:
          multiple: true
          options: [always_on, left_on, cold_appliance, away, new_load, moved_load, silent]
    actions:
      name: What to do
      description: "The variable `summary` describes the alert in one sentence."
      default:
        - action: persistent_notification.create
          data: {title: Energy alert, message: "{{ summary }}"}
      selector:
        action:

mode: queued
triggers:
  - trigger: state
    entity_id: !input alert
    not_from: unavailable  # an entity that comes back shows its last event again, which is not a new one
    not_to: [unavailable, unknown]
variables:
  kinds: !input kinds
  summary: "{{ trigger.to_state.attributes.get('summary') }}"
conditions:
  - "{{ trigger.from_state is not none and trigger.to_state.attributes.get('event_type') in kinds }}"
actions: !input actions
