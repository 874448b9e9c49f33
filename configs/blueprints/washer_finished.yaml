# A Home Assistant blueprint that runs an action when an appliance finishes a run.
blueprint:
  name: The washer has finished
  description: Runs an action when edge-agent sees an appliance finish. It works for any appliance, not only a washer.
  domain: automation
  input:
    finished:
      name: The appliance's "finished" event
      selector:
        entity:
          filter: {domain: event, integration: mqtt}
    actions:
      name: What to do
      description: "The variable `summary` describes the run in one sentence."
      default:
        - action: persistent_notification.create
          data: {title: Finished, message: "{{ summary }}"}
      selector:
        action:

mode: queued
triggers:
  - trigger: state
    entity_id: !input finished
    not_from: unavailable  # an entity that comes back shows its last event again, which is not a new one
    not_to: [unavailable, unknown]
variables:
  summary: "{{ trigger.to_state.attributes.get('summary') }}"
conditions:
  - "{{ trigger.from_state is not none }}"
actions: !input actions
