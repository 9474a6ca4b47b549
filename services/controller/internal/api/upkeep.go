package api

func (a *API) upkeepRoutes(router) {}
