# The Api's reference in the portal. The document's paths are relative to the Api's path.
apiVersion: keygate.dev/v1alpha1
kind: ApiDocument
metadata:
  name: weather
spec:
  api:
    name: weather
  text: |
    openapi: 3.1.0
    info: {title: Weather, version: "1"}
    paths:
      /today:
        get:
          summary: Get today's weather
          description: The present conditions in one city.
          parameters:
            - name: city
              in: query
              description: The city's name. By default, the one nearest to the caller.
              schema: {type: string, examples: [Lisbon]}
            - name: units
              in: query
              schema: {type: string, enum: [metric, imperial], default: metric}
          responses:
            "200":
              description: The conditions
              content: {application/json: {schema: {$ref: "#/components/schemas/Conditions"}}}
      /forecast/{city}:
        get:
          summary: Get a forecast
          parameters:
            - {name: city, in: path, required: true, schema: {type: string, examples: [Lisbon]}}
            - {name: days, in: query, description: From 1 to 10., schema: {type: integer, default: 3}}
          responses:
            "200":
              description: One entry for each day
              content:
                application/json:
                  schema: {type: array, items: {$ref: "#/components/schemas/Conditions"}}
            "404": {description: No such city}
      /reports:
        post:
          summary: Report what you see
          requestBody:
            content: {application/json: {schema: {$ref: "#/components/schemas/Conditions"}}}
          responses:
            "200": {description: The report was taken}
    components:
      schemas:
        Conditions:
          type: object
          required: [city, sky]
          properties:
            city: {type: string, examples: [Lisbon]}
            sky: {type: string, enum: [clear, cloudy, rain, snow]}
            temperature: {type: number, description: In the units that were asked for., examples: [21.5]}
